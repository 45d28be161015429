// Every way to spell a write, with every way to spell a read, and two different ones within a message.

#include "link.h"

#include <netinet/tcp.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/uio.h>

ssize_t __read_chk(int, void *, size_t, size_t);
ssize_t __recv_chk(int, void *, size_t, size_t, int);
ssize_t __recvfrom_chk(int, void *, size_t, size_t, int, struct sockaddr *, socklen_t *);
int __poll_chk(struct pollfd *, nfds_t, int, size_t);

// From these on, the bytes pass where no hook sees them.
enum { SEEN_WRITES = 6, WRITES = 9, SEEN_READS = 9, READS = 11, FIRST = 20 };

static ssize_t write_as(int how, int fd, char *bytes, size_t size) {
    struct iovec parts[] = {{bytes, 5}, {bytes + 5, size - 5}, {NULL, 0}};
    struct mmsghdr message = {.msg_hdr = {.msg_iov = parts, .msg_iovlen = 2}};
    int ends[2];
    ssize_t count;
    switch (how) {
    case 0: return write(fd, bytes, size);
    case 1: return send(fd, bytes, size, MSG_NOSIGNAL);
    case 2: return sendto(fd, bytes, size, 0, (struct sockaddr *)&address, address_length);
    case 3: return sendmsg(fd, &message.msg_hdr, 0);
    case 4: return writev(fd, parts, 2);
    case 5: return writev(fd, parts, 3);
    case 6: return sendmmsg(fd, &message, 1, 0) == 1 ? (ssize_t)message.msg_len : -1;
    case 7:
        CHECK(write(ends[0] = memfd_create("bytes", 0), bytes, size) > 0);
        count = sendfile(fd, ends[0], &(off_t){0}, size);
        return close(ends[0]) ?: count;
    default:
        CHECK(pipe(ends) == 0 && write(ends[1], bytes, size) > 0);
        count = splice(ends[0], NULL, fd, NULL, size, 0);
        return close(ends[0]) ?: close(ends[1]) ?: count;
    }
}

static ssize_t read_as(int how, int fd, char *room, size_t size) {
    struct sockaddr_storage from;
    socklen_t length = sizeof from;
    struct iovec parts[] = {{NULL, 0}, {room, 1}, {room + 1, size - 1}};
    struct mmsghdr message = {.msg_hdr = {&from, length, .msg_iov = parts, .msg_iovlen = 3}};
    struct pollfd ready = {fd, POLLIN, 0};
    ssize_t count;
    switch (how) {
    case 0: return read(fd, room, size);
    case 1: return __read_chk(fd, room, size, size);
    case 2: return recv(fd, room, size, 0);
    case 3: return __recv_chk(fd, room, size, size, 0);
    case 4: count = recvfrom(fd, room, size, 0, (struct sockaddr *)&from, &length); return length == 0 ? count : -1;
    case 5: return __recvfrom_chk(fd, room, size, size, 0, NULL, NULL);
    case 6: count = recvmsg(fd, &message.msg_hdr, 0); return message.msg_hdr.msg_namelen == 0 ? count : -1;
    case 7: return readv(fd, parts, 3);
    case 8: return __poll_chk(&ready, 1, -1, sizeof ready) == 1 ? recv(fd, room, size, MSG_DONTWAIT) : -1;
    case 9: return recvmmsg(fd, &message, 1, 0, NULL) == 1 ? (ssize_t)message.msg_len : -1;
    default: return syscall(SYS_read, fd, room, size);
    }
}

static void combine(struct link *link, int writes, int reads) {
    for (int round = 0; round < writes * reads; round++) {
        char message[SIZE];
        compose(link, message);
        CHECK(write_as(round % writes, link->fd, message, FIRST) == FIRST);
        CHECK(write_as(round / reads, link->fd, message + FIRST, SIZE - FIRST) == SIZE - FIRST);
        for (ssize_t have = 0, count; have < SIZE; have += count) {
            int how = have ? round / writes : round % reads;
            CHECK((count = read_as(how, link->fd, message + have, have ? SIZE - have : FIRST)) > 0);
        }
        verify(link, message);
    }
}

int main(void) {
    struct link link;
    if (is_server) {
        listen_on(new_socket());
        link = link_of(accept4(listener, NULL, NULL, SOCK_CLOEXEC));
    } else {
        link = establish(socket(address.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
    }
    CHECK(fcntl64(link.fd, F_GETFD) == FD_CLOEXEC && fcntl64(link.fd, F_GETFL) == O_RDWR);
    CHECK(setsockopt(link.fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) == 0);
    combine(&link, SEEN_WRITES, SEEN_READS);
    combine(&link, WRITES, READS);
    finish(&link);
}

// A second preloaded library, which builds some spellings on others, as tracers and proxies do.

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

ssize_t recv(int fd, void *room, size_t size, int flags) {
    return recvfrom(fd, room, size, flags, NULL, NULL);
}

ssize_t send(int fd, const void *bytes, size_t size, int flags) {
    return sendto(fd, bytes, size, flags, NULL, 0);
}

ssize_t read(int fd, void *room, size_t size) {
    return readv(fd, &(struct iovec){room, size}, 1);
}

ssize_t write(int fd, const void *bytes, size_t size) {
    return writev(fd, &(struct iovec){(void *)bytes, size}, 1);
}

int accept(int fd, struct sockaddr *address, socklen_t *length) {
    return accept4(fd, address, length, 0);
}

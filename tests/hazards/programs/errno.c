// A call that succeeds leaves `errno` alone, and one that fails sets it as on a TCP socket.

#include "link.h"

#include <sys/uio.h>

int main(void) {
    CHECK(errno == 0);
    errno = EDOM;
    struct link link = establish(new_socket());
    exchange(&link, 20);
    CHECK(close(dup(link.fd)) == 0 && fclose(fopen("/dev/urandom", "r")) == 0 && fcntl(link.fd, F_SETFL, 0) == 0);
    CHECK(errno == EDOM);

    void *volatile nowhere = NULL;
    volatile int negative = -1;
    char message[SIZE];
    CHECK_FAILS(send(link.fd, nowhere, SIZE, 0), EFAULT);
    CHECK_FAILS(writev(link.fd, &(struct iovec){nowhere, SIZE}, 1), EFAULT);
    CHECK_FAILS(writev(link.fd, &(struct iovec){message, SIZE}, negative), EINVAL);
    CHECK_FAILS(getpeername(link.fd, nowhere, &(socklen_t){SIZE}), EFAULT);
    CHECK_FAILS(read(negative, message, SIZE), EBADF);
    CHECK_FAILS(accept(link.fd, NULL, NULL), EINVAL);
    CHECK_FAILS(listen(link.fd, 1), EINVAL);
    CHECK_FAILS(connect(socket(AF_INET6, SOCK_STREAM, 0), (struct sockaddr *)&address, address_length), EINVAL);
    CHECK(send(link.fd, message, 0, 0) == 0 && read(link.fd, message, 0) == 0);
    finish(&link);
}

// A server that listens by raw system calls, on any port.

#include "link.h"

int main(void) {
    int fd = new_socket();
    ((struct sockaddr_in *)&address)->sin_port = 0;
    CHECK(syscall(SYS_bind, fd, &address, address_length) == 0 && syscall(SYS_listen, fd, 16) == 0);
    pause();
}

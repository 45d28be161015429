// A socket shows the addresses and options of a TCP socket of the family that the program chose.

#include "link.h"

#include <netinet/tcp.h>

static int option(int fd, int level, int name) {
    int value;
    CHECK(getsockopt(fd, level, name, &value, &(socklen_t){sizeof value}) == 0);
    return value;
}

int main(void) {
    int fd = new_socket();
    CHECK(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) == 0);
    struct link link = establish(fd);

    // The port has the same place in both families.
    struct sockaddr_in6 service = {0}, client = {0};
    socklen_t length = sizeof service;
    CHECK((is_server ? getsockname : getpeername)(link.fd, (struct sockaddr *)&service, &length) == 0);
    CHECK(length == address_length && memcmp(&service, &address, length) == 0);
    CHECK((is_server ? getpeername : getsockname)(link.fd, (struct sockaddr *)&client, &length) == 0);
    CHECK(client.sin6_port != 0 && client.sin6_port != service.sin6_port);
    client.sin6_port = service.sin6_port;
    CHECK(length == address_length && memcmp(&client, &address, length) == 0);

    char small[8] = "unharmed";
    length = 4;
    CHECK(getsockname(link.fd, (struct sockaddr *)small, &length) == 0);
    CHECK(length == address_length && memcmp(small + 4, "rmed", 4) == 0);

    CHECK(option(link.fd, SOL_SOCKET, SO_DOMAIN) == address.ss_family);
    CHECK(option(link.fd, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_TCP);
    CHECK(option(link.fd, IPPROTO_TCP, TCP_NODELAY) == 1);
    CHECK(option(fd, SOL_SOCKET, SO_ACCEPTCONN) == is_server);
    CHECK(setsockopt(link.fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){77}, sizeof(int)) == 0);
    CHECK_FAILS(setsockopt(link.fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){-1}, sizeof(int)), EINVAL);
    CHECK(option(link.fd, IPPROTO_TCP, TCP_KEEPIDLE) == 77);
    CHECK_FAILS(connect(link.fd, (struct sockaddr *)&address, address_length), EISCONN);
    finish(&link);
}

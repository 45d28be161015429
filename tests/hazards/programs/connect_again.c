// A server whose own `connect` is refused, and which then tries the port in WORD with the same socket.

#include "link.h"

int main(void) {
    struct link link = open_link();

    // A port that is bound and does not listen refuses.
    struct sockaddr_in target = *(struct sockaddr_in *)&address;
    struct sockaddr *where = (struct sockaddr *)&target;
    int deaf = new_socket(), fd = new_socket();
    target.sin_port = 0;
    CHECK(bind(deaf, where, address_length) == 0 && getsockname(deaf, where, &address_length) == 0);
    CHECK_FAILS(connect(fd, where, address_length), ECONNREFUSED);
    target.sin_port = htons(atoi(word));
    CHECK(connect(fd, where, address_length) == 0);

    is_server = false;
    struct link outgoing = link_of(fd);
    exchange(&outgoing, 3);
    CHECK(link_of(fd).was_captured);
    is_server = true;
    finish(&link);
}

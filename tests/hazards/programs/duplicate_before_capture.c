// A socket that was duplicated before `connect` or `bind` is the same socket under both numbers.

#include "link.h"

int main(void) {
    int first = new_socket(), second = dup(first), third = dup(second);
    struct link link;
    if (is_server) {
        listen_on(second);
        link = link_of(accept(first, NULL, NULL));
    } else {
        link = establish(second);
        link.fd = first;
        exchange(&link, 3);
        link.fd = third;
    }
    CHECK(close(first) == 0 && close(second) == 0);
    finish(&link);
}

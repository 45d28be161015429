// A server with a second listener that is not GIOP. WORD is the order of its calls, then that one's port.

#include "link.h"

static int admin;

static void *greet(void *unused) {
    for (;;) {
        int fd = accept(admin, NULL, NULL);
        CHECK(write(fd, "admin", 5) == 5 && close(fd) == 0);
    }
    return unused;
}

int main(void) {
    struct sockaddr_in own = *(struct sockaddr_in *)&address;
    own.sin_port = htons(atoi(word + 4));
    admin = new_socket();
    listener = new_socket();
    // Small letters bind and capitals listen: A for the admin port, S for the service's.
    for (const char *step = word; step < word + 4; step++) {
        int fd = strchr("aA", *step) ? admin : listener;
        struct sockaddr *where = fd == admin ? (struct sockaddr *)&own : (struct sockaddr *)&address;
        CHECK((strchr("as", *step) ? bind(fd, where, address_length) : listen(fd, 16)) == 0);
    }
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, greet, NULL) == 0);
    CHECK(getsockname(admin, (struct sockaddr *)&own, &address_length) == 0);
    say("admin %d\nlistening\n", ntohs(own.sin_port));
    struct link link = link_of(accept(listener, NULL, NULL));
    finish(&link);
}

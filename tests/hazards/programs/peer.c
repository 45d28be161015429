// The other end for every program: a server that answers, or a client that calls until it is dismissed.

#include "link.h"

static void *serve(void *fd) {
    struct link link = link_of((intptr_t)fd);
    if (!link.is_over) {
        do {
            put(&link);
        } while (try_get(&link));
    }
    close(link.fd);
    return NULL;
}

int main(void) {
    if (!is_server) {
        struct link link = establish(new_socket());
        while (!link.is_over) {
            exchange(&link, 1);
        }
        return 0;
    }
    listen_on(new_socket());
    for (;;) {
        pthread_t thread;
        CHECK(pthread_create(&thread, NULL, serve, (void *)(intptr_t)accept(listener, NULL, NULL)) == 0);
    }
}

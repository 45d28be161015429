// A server that forks twice and leaves its parents: before `bind`, before `listen` or after it.

#include "link.h"

static void daemonise_at(const char *step) {
    if (strcmp(word, step) != 0) {
        return;
    }
    if (fork() != 0) {
        exit(0);
    }
    CHECK(setsid() > 0);
    if (fork() != 0) {
        _exit(0);
    }
    CHECK(chdir("/") == 0 && dup2(open("/dev/null", O_RDONLY), STDIN_FILENO) == STDIN_FILENO);
}

int main(void) {
    daemonise_at("start");
    listener = new_socket();
    CHECK(bind(listener, (struct sockaddr *)&address, address_length) == 0);
    daemonise_at("bound");
    CHECK(listen(listener, 16) == 0);
    daemonise_at("listening");
    say("listening\n");
    CHECK(poll(&(struct pollfd){listener, POLLIN, 0}, 1, -1) == 1);
    struct link link = link_of(accept(listener, NULL, NULL));
    say("shared: %d\n", getpid());
    finish(&link);
}

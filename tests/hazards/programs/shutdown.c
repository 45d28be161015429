// After `shutdown` a write raises `SIGPIPE`, a client still gets its reply, and a blocked read ends.

#include "link.h"

static struct link shared;
static volatile sig_atomic_t broken_pipes;
static atomic_int sleeper;

static void count(int signal) {
    (void)signal;
    broken_pipes++;
}

static void *read_to_end(void *unused) {
    sleeper = gettid();
    CHECK(!try_get(&shared));
    return unused;
}

int main(void) {
    shared = open_link();
    handle(SIGPIPE, count, 0);
    if (strcmp(word, "reading") == 0) {
        pthread_t thread;
        CHECK(pthread_create(&thread, NULL, read_to_end, NULL) == 0);
        await_sleep(&sleeper);
        CHECK(shutdown(shared.fd, SHUT_RD) == 0 && pthread_join(thread, NULL) == 0);
        dismiss(&shared);
    } else {
        (is_server ? dismiss : put)(&shared);
        CHECK(shutdown(shared.fd, SHUT_WR) == 0);
        CHECK_FAILS(send(shared.fd, "G", 1, MSG_NOSIGNAL), EPIPE);
        CHECK(broken_pipes == 0);
        CHECK_FAILS(write(shared.fd, "G", 1), EPIPE);
        CHECK(broken_pipes == 1);
        if (!is_server) {
            get(&shared);
        }
        CHECK(!try_get(&shared));
    }
    conclude(&shared);
}

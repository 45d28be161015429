// A signal ends a blocked read with `EINTR`, or with `SA_RESTART` does not, whatever its handler calls.

#include "link.h"

static struct link shared;
static volatile sig_atomic_t rings;

static void ignore(int signal) {
    (void)signal;
}

static void put_at_third_ring(int signal) {
    (void)signal;
    int saved = errno;
    poll(NULL, 0, 0);
    if (++rings == 3) {
        put(&shared);
    }
    errno = saved;
}

int main(void) {
    shared = open_link();
    char byte;
    handle(SIGALRM, ignore, 0);
    ring_every(2000);
    CHECK_FAILS(recv(shared.fd, &byte, 1, 0), EINTR);
    if (is_server) {
        CHECK_FAILS(accept(listener, NULL, NULL), EINTR);
    }
    ring_every(0);
    exchange(&shared, 3);

    handle(SIGALRM, put_at_third_ring, SA_RESTART);
    ring_every(2000);
    get(&shared);
    ring_every(0);
    finish(&shared);
}

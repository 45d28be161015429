// A handler jumps out of a read: once while it is blocked, and then at any instruction.

#include "link.h"

#include <setjmp.h>

static sigjmp_buf escape;
static volatile sig_atomic_t is_armed;
static struct link shared;

static void jump(int signal) {
    (void)signal;
    if (is_armed) {
        is_armed = false;
        siglongjmp(escape, 1);
    }
}

static void read_until_thrown_out(int flags) {
    if (sigsetjmp(escape, true) == 0) {
        is_armed = true;
        for (char byte;;) {
            CHECK_FAILS(recv(shared.fd, &byte, 1, flags), EAGAIN);
        }
    }
}

static void *go_on(void *unused) {
    exchange(&shared, 3);
    return unused;
}

int main(void) {
    shared = open_link();
    handle(SIGALRM, jump, SA_RESTART);
    ring_every(5000);
    read_until_thrown_out(0);
    exchange(&shared, 3);

    ring_every(200);
    for (int round = 0; round < 100; round++) {
        read_until_thrown_out(0);
        read_until_thrown_out(MSG_DONTWAIT);
        exchange(&shared, 1);
    }
    read_until_thrown_out(0);
    ring_every(0);

    // The thread that was thrown out never comes back to say so.
    pthread_t other;
    CHECK(pthread_create(&other, NULL, go_on, NULL) == 0 && pthread_join(other, NULL) == 0);
    finish(&shared);
}

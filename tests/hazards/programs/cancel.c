// A thread that is cancelled in `recv` or `accept` unwinds through its clean-up, and the socket lives on.

#include "link.h"

static struct link shared;
static atomic_int sleeper;
static int clean_ups;

static void clean_up(void *unused) {
    (void)unused;
    clean_ups++;
}

static void *block(void *accepts) {
    pthread_cleanup_push(clean_up, NULL);
    sleeper = gettid();
    if (accepts) {
        accept(listener, NULL, NULL);
    } else {
        get(&shared);
    }
    pthread_cleanup_pop(false);
    return NULL;
}

int main(void) {
    shared = open_link();
    for (int round = 0; round < 3; round++) {
        pthread_t thread;
        void *result;
        sleeper = 0;
        CHECK(pthread_create(&thread, NULL, block, is_server && round == 2 ? &listener : NULL) == 0);
        await_sleep(&sleeper);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0);
        CHECK(result == PTHREAD_CANCELED && clean_ups == round + 1);
        exchange(&shared, 3);
    }
    finish(&shared);
}

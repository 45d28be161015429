// A library that calls from its constructor, from a thread's last destructor, and from its own destructor.

#include "link.h"

static struct link shared;
static pthread_key_t key;

__attribute__((constructor)) static void begin(void) {
    shared = open_link();
}

// These run after the destructors of C++'s and Rust's thread-local values.
static void at_thread_end(void *unused) {
    (void)unused;
    exchange(&shared, 3);
}

static void *work(void *unused) {
    exchange(&shared, 3);
    pthread_setspecific(key, &key);
    return unused;
}

__attribute__((destructor)) static void end(void) {
    finish(&shared);
}

int main(void) {
    pthread_t thread;
    CHECK(pthread_key_create(&key, at_thread_end) == 0);
    CHECK(pthread_create(&thread, NULL, work, NULL) == 0 && pthread_join(thread, NULL) == 0);
}

// A thread is blocked on a number that another thread gives to a pipe. It must never read from that pipe.

#include "link.h"

static struct link shared;
static atomic_int sleeper;
static int number;

static void *block(void *unused) {
    char byte;
    sleeper = gettid();
    CHECK(read(number, &byte, 1) <= 0);
    return unused;
}

int main(void) {
    shared = open_link();
    number = dup(shared.fd);
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, block, NULL) == 0);
    await_sleep(&sleeper);

    int ends[2];
    char text[8];
    CHECK(pipe(ends) == 0 && write(ends[1], "pipe", 4) == 4 && dup2(ends[0], number) == number);
    CHECK(shutdown(shared.fd, SHUT_RD) == 0 && pthread_join(thread, NULL) == 0);
    CHECK(read(number, text, sizeof text) == 4);
    dismiss(&shared);
    conclude(&shared);
}

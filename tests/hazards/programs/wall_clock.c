// Every way to read the wall clock gives the same in each replica, also in the middle of a reply.

#include "link.h"

#include <sys/time.h>

static void show_time(void) {
    struct timespec exact, coarse, standard;
    struct timeval old;
    CHECK(clock_gettime(CLOCK_REALTIME_COARSE, &coarse) == 0 && clock_gettime(CLOCK_REALTIME, &exact) == 0);
    CHECK(timespec_get(&standard, TIME_UTC) == TIME_UTC && gettimeofday(&old, NULL) == 0);
    CHECK(coarse.tv_sec <= exact.tv_sec && exact.tv_sec <= standard.tv_sec && standard.tv_sec <= old.tv_sec);
    say("shared: %ld.%09ld %ld %ld %ld", exact.tv_sec, exact.tv_nsec, coarse.tv_nsec, standard.tv_nsec, old.tv_usec);
    say(" %ld\n", time(NULL));
}

static int64_t nanos(clockid_t clock, bool is_raw) {
    struct timespec now;
    CHECK((is_raw ? syscall(SYS_clock_gettime, clock, &now) : clock_gettime(clock, &now)) == 0);
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

static void *check_real(void *clock) {
    clockid_t which = (intptr_t)clock;
    int64_t before = nanos(which, true), seen = nanos(which, false);
    CHECK(before <= seen && seen <= nanos(which, true));
    return NULL;
}

int main(void) {
    show_time();
    struct link link = open_link();
    for (int round = 0; round < 3; round++) {
        int64_t before = nanos(CLOCK_REALTIME, false);
        char message[SIZE];
        show_time();
        compose(&link, message);
        CHECK(send(link.fd, message, 20, 0) == 20 && poll(&(struct pollfd){link.fd, POLLOUT, 0}, 1, -1) == 1);
        show_time();
        CHECK(send(link.fd, message + 20, SIZE - 20, 0) == SIZE - 20);
        get(&link);
        CHECK(nanos(CLOCK_REALTIME, false) >= before);
    }

    pthread_t thread;
    check_real((void *)CLOCK_MONOTONIC);
    CHECK(pthread_create(&thread, NULL, check_real, (void *)CLOCK_REALTIME) == 0 && pthread_join(thread, NULL) == 0);
    finish(&link);
}

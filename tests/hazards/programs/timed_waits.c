// Each timed wait really takes its time, and the wall clock then shows that time, the same in each replica.

#include "link.h"

#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/select.h>

enum { MILLIS = 10, NANOS = MILLIS * 1000000, WAYS = 13 };

static int64_t nanos(clockid_t clock) {
    struct timespec now;
    CHECK(clock_gettime(clock, &now) == 0);
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

static struct timespec *soon(clockid_t clock) {
    static struct timespec deadline;
    int64_t then = nanos(clock) + NANOS;
    deadline = (struct timespec){then / 1000000000, then % 1000000000};
    return &deadline;
}

static bool times_out(int how) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
    sem_t semaphore;
    CHECK(pthread_mutex_lock(&mutex) == 0 && sem_init(&semaphore, false, 0) == 0);
    switch (how) {
    case 0: return pthread_cond_timedwait(&condition, &mutex, soon(CLOCK_REALTIME)) == ETIMEDOUT;
    case 1: return pthread_cond_clockwait(&condition, &mutex, CLOCK_MONOTONIC, soon(CLOCK_MONOTONIC)) == ETIMEDOUT;
    case 2: return pthread_mutex_timedlock(&mutex, soon(CLOCK_REALTIME)) == ETIMEDOUT;
    case 3: return sem_timedwait(&semaphore, soon(CLOCK_REALTIME)) == -1 && errno == ETIMEDOUT;
    case 4: return sem_clockwait(&semaphore, CLOCK_MONOTONIC, soon(CLOCK_MONOTONIC)) == -1 && errno == ETIMEDOUT;
    case 5: return clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, soon(CLOCK_REALTIME), NULL) == 0;
    case 6: return clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, soon(CLOCK_MONOTONIC), NULL) == 0;
    case 7: return nanosleep(&(struct timespec){0, NANOS}, NULL) == 0;
    case 8: return usleep(MILLIS * 1000) == 0;
    case 9: return poll(NULL, 0, MILLIS) == 0;
    case 10: return select(0, NULL, NULL, NULL, &(struct timeval){0, MILLIS * 1000}) == 0;
    case 11: return epoll_wait(epoll_create1(0), &(struct epoll_event){0}, 1, MILLIS) == 0;
    default:
        for (int64_t end = nanos(CLOCK_REALTIME) + NANOS; nanos(CLOCK_REALTIME) < end;) {
        }
        return true;
    }
}

int main(void) {
    struct link link = open_link();
    for (int how = 0; how < WAYS; how++) {
        int64_t steady = nanos(CLOCK_MONOTONIC), wall = nanos(CLOCK_REALTIME);
        CHECK(times_out(how) && nanos(CLOCK_REALTIME) - wall >= NANOS);
        // Spinning on a held clock moves it by the reading, not by the time that this takes.
        CHECK(how == WAYS - 1 || nanos(CLOCK_MONOTONIC) - steady >= NANOS);
        say("shared: %ld\n", nanos(CLOCK_REALTIME));
    }
    finish(&link);
}

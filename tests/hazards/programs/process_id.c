// One process id for every thread, which the calls that take one understand. A child has its own.

#include "link.h"

#include <dirent.h>
#include <sched.h>
#include <sys/resource.h>

static volatile sig_atomic_t signals;

static void count(int signal) {
    (void)signal;
    signals++;
}

static void *ask(void *pid) {
    *(pid_t *)pid = getpid();
    return NULL;
}

int main(void) {
    struct link link = open_link();
    pid_t pid = getpid(), elsewhere;
    say("shared: %d\n", pid);
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, ask, &elsewhere) == 0 && pthread_join(thread, NULL) == 0 && elsewhere == pid);

    handle(SIGUSR1, count, SA_RESTART);
    CHECK(kill(pid, SIGUSR1) == 0 && sigqueue(pid, SIGUSR1, (union sigval){0}) == 0 && raise(SIGUSR1) == 0);
    CHECK(tgkill(pid, gettid(), SIGUSR1) == 0 && signals == 4);
    CHECK(getpgid(pid) == getpgid(0) && getsid(pid) == getsid(0) && sched_getscheduler(pid) == sched_getscheduler(0));
    CHECK(prlimit(pid, RLIMIT_NOFILE, NULL, &(struct rlimit){0}) == 0);

    char path[64], target[4096];
    snprintf(path, sizeof path, "/proc/%d/exe", pid);
    CHECK(readlink(path, target, sizeof target) > 0 && open(path, O_RDONLY) >= 0 && fopen(path, "r"));
    snprintf(path, sizeof path, "/proc/%d/fd", pid);
    CHECK(opendir(path));

    pid_t child = fork();
    if (child == 0) {
        CHECK(getpid() == syscall(SYS_getpid) && getppid() == pid && kill(pid, SIGUSR1) == 0);
        _exit(0);
    }
    await_child(child);
    CHECK(signals == 5);
    finish(&link);
}

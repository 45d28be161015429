// Forking while another thread uses a socket, under a lock that a library's own fork handlers take.

#include "link.h"

#include <dirent.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_bool is_done;
static struct link shared;
static int doomed;

static void before_fork(void) {
    pthread_mutex_lock(&lock);
}

static void in_parent(void) {
    pthread_mutex_unlock(&lock);
}

static void in_child(void) {
    close(doomed);
}

__attribute__((constructor)) static void watch_forks(void) {
    pthread_atfork(before_fork, in_parent, in_child);
}

static void *work(void *unused) {
    // Every replica must make the same number of calls.
    for (int round = 0; round < 300; round++) {
        pthread_mutex_lock(&lock);
        put(&shared);
        CHECK(close(dup(shared.fd)) == 0);
        pthread_mutex_unlock(&lock);
        CHECK(setsockopt(shared.fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int)) == 0);
        get(&shared);
    }
    is_done = true;
    return unused;
}

static void check_child(void) {
    CHECK(getpid() == syscall(SYS_getpid));
    CHECK(setsockopt(shared.fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int)) == 0);
    CHECK_FAILS(getsockname(doomed, (struct sockaddr *)&address, &address_length), EBADF);
    CHECK(close(shared.fd) == 0);
}

static void check_no_leak(void) {
    DIR *fds = opendir("/proc/self/fd");
    for (struct dirent *entry; (entry = readdir(fds));) {
        CHECK(atoi(entry->d_name) <= doomed);
    }
}

int main(void) {
    // What the test's own parents have left open is no leak.
    closefrom(3);
    shared = open_link();
    doomed = dup2(shared.fd, 40);
    pthread_t worker;
    CHECK(pthread_create(&worker, NULL, work, NULL) == 0);
    for (int forks = 0; forks < 20 || !is_done; forks++) {
        pid_t child = fork();
        if (child == 0) {
            check_child();
            check_no_leak();
            exit(0);
        }
        await_child(child);
    }
    CHECK(pthread_join(worker, NULL) == 0);
    finish(&shared);
}

// Handlers stay the program's own, each signal arrives once with its data, and no other thread takes one.

#include "link.h"

enum { SIGNALS = 300 };

static struct link shared;
static atomic_int received, once;
static pthread_t reader;

static void count(int signal, siginfo_t *info, void *context) {
    CHECK(signal == SIGRTMIN && context && info->si_value.sival_int == received);
    // A handler is the program's code wherever it has interrupted, so it sees the socket as the program does.
    struct sockaddr_storage own;
    CHECK(getsockname(shared.fd, (struct sockaddr *)&own, &(socklen_t){sizeof own}) == 0);
    CHECK(own.ss_family == address.ss_family);
    received++;
}

static void count_once(int signal) {
    (void)signal;
    once++;
}

static void *send_signals(void *unused) {
    for (int number = 0; number < SIGNALS; number++) {
        handle(SIGUSR1, count_once, SA_RESETHAND | SA_NODEFER);
        CHECK(pthread_kill(reader, SIGUSR1) == 0);
        CHECK(pthread_sigqueue(reader, SIGRTMIN, (union sigval){number}) == 0);
        while (received <= number || once <= number) {
            usleep(20);
        }
    }
    return unused;
}

int main(void) {
    shared = open_link();

    struct sigaction old;
    CHECK(signal(SIGUSR1, count_once) == SIG_DFL && sigaction(SIGUSR1, NULL, &old) == 0);
    CHECK(old.sa_handler == count_once && (old.sa_flags & (SA_SIGINFO | SA_RESTART)) == SA_RESTART);
    CHECK(signal(SIGUSR1, SIG_IGN) == count_once && signal(SIGKILL, count_once) == SIG_ERR);

    // A thread that left this unblocked would die of it.
    sigset_t set;
    CHECK(sigemptyset(&set) == 0 && sigaddset(&set, SIGUSR2) == 0 && sigprocmask(SIG_BLOCK, &set, NULL) == 0);
    CHECK(kill(getpid(), SIGUSR2) == 0);
    exchange(&shared, 3);
    CHECK(sigwaitinfo(&set, NULL) == SIGUSR2);

    pthread_t sender;
    reader = pthread_self();
    CHECK(sigaction(SIGRTMIN, &(struct sigaction){.sa_sigaction = count, .sa_flags = SA_SIGINFO}, NULL) == 0);
    CHECK(pthread_create(&sender, NULL, send_signals, NULL) == 0);
    for (char byte; received < SIGNALS;) {
        CHECK_FAILS(recv(shared.fd, &byte, 1, MSG_DONTWAIT), EAGAIN);
    }
    CHECK(pthread_join(sender, NULL) == 0 && once == SIGNALS);
    CHECK(sigprocmask(SIG_BLOCK, NULL, &set) == 0 && !sigismember(&set, SIGRTMIN) && !sigismember(&set, SIGUSR1));
    finish(&shared);
}

// A server that takes SIGINT in the way that its second argument names, and goes on.
// `interrupt` sends it that signal in each of three ways, and returns how many it has taken by then.

#include <semaphore.h>
#include <sys/signalfd.h>

#include <csignal>
#include <thread>

#include "bare_giop.h"

namespace {

sem_t taken;
pthread_t taker;
int64_t count;

void take_signals(const std::string& way, sigset_t set) {
  const timespec hour{3600, 0};
  const int fd = check(signalfd(-1, &set, 0), "signalfd");
  signalfd_siginfo record;
  sigset_t none;
  sigemptyset(&none);
  for (int number = 0;; number = 0) {
    if (way == "handler") sigsuspend(&none);
    else if (way == "sigwait") sigwait(&set, &number);
    else if (way == "sigwaitinfo") number = sigwaitinfo(&set, nullptr);
    else if (way == "sigtimedwait") number = sigtimedwait(&set, nullptr, &hour);
    else if (read(fd, &record, sizeof record) > 0) number = record.ssi_signo;
    if (number == SIGINT) sem_post(&taken);
  }
}

void await_signal(int result_of_sending) {
  if (result_of_sending == 0 && sem_wait(&taken) == 0) ++count;
}

void serve(const Request& request) {
  if (request.operation != "interrupt") return request.refuse("BAD_OPERATION");
  await_signal(kill(getpid(), SIGINT));
  await_signal(sigqueue(getpid(), SIGINT, {}));
  await_signal(pthread_kill(taker, SIGINT));
  request.answer(count);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return std::fprintf(stderr, "usage: %s PORT handler|sigwait|sigwaitinfo|sigtimedwait|signalfd\n", argv[0]), 2;
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, SIGINT);
  sigprocmask(SIG_BLOCK, &set, nullptr);
  sem_init(&taken, 0, 0);
  std::signal(SIGINT, [](int) { sem_post(&taken); });
  std::thread thread(take_signals, argv[2], set);
  taker = thread.native_handle();
  serve_for_ever(listen_on(std::atoi(argv[1])), serve);
}

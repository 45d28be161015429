// `probe` takes libc's less common ways to random bytes, the time, the process's own id and deadlines, which are as
// many seconds away as its argument says. `recall` returns a line NAME=VALUE for each, where "failed" marks an error.

#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/timeb.h>
#include <threads.h>

#include <csignal>

#include "bare_giop.h"

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

// What `openat` becomes under _FORTIFY_SOURCE.
extern "C" int __openat_2(int, const char*, int);

namespace {

std::string findings;

void note(const std::string& name, bool has_worked, int64_t value = 0) {
  findings += name + "=" + (has_worked ? std::to_string(value) : "failed") + "\n";
}

// `fill` returns how many bytes it has put into a word.
template <class Fill>
void draw(const char* name, Fill fill) {
  int64_t word = 0;
  const bool is_full = fill(&word) == sizeof word;
  note(name, is_full, word);
}

void probe_random_bytes() {
  const int device = open("/dev/urandom", O_RDONLY), fortified = __openat_2(AT_FDCWD, "/dev/urandom", O_RDONLY);
  const int uuid = open("/proc/sys/kernel/random/uuid", O_RDONLY);
  FILE* stream = std::fopen("/dev/urandom", "r");
  draw("SYS_getrandom", [&](void* to) { return syscall(SYS_getrandom, to, 8, 0); });
  draw("pread", [&](void* to) { return pread(device, to, 8, 0); });
  draw("__openat_2", [&](void* to) { return read(fortified, to, 8); });
  draw("uuid", [&](void* to) { return read(uuid, to, 8); });
  draw("fread_unlocked", [&](void* to) { return (fread_unlocked)(to, 1, 8, stream); });
  draw("mkstemp", [&](void* to) {
    std::string name = "scratch-XXXXXX";
    const bool is_made = close(mkstemp(name.data())) == 0 && unlink(name.c_str()) == 0;
    return is_made ? name.copy(static_cast<char*>(to), 8, name.size() - 8) : 0;
  });
  for (int fd : {device, fortified, uuid}) close(fd);
  std::fclose(stream);
}

void probe_time() {
  timeb old{};
  timespec atomic{};
  const bool has_old = ftime(&old) == 0, has_atomic = clock_gettime(CLOCK_TAI, &atomic) == 0;
  note("ftime", has_old, old.time);
  note("CLOCK_TAI", has_atomic, atomic.tv_sec);
}

void probe_own_id() {
  const std::string path = "/proc/" + std::to_string(getpid()) + "/status";
  struct stat about;
  note("stat", stat(path.c_str(), &about) == 0);
  note("access", access(path.c_str(), R_OK) == 0);
  note("SYS_tgkill", syscall(SYS_tgkill, getpid(), gettid(), 0) == 0);
  note("SYS_pidfd_open", close(syscall(SYS_pidfd_open, getpid(), 0)) == 0);
}

mtx_t mutex;
cnd_t changed;
bool is_done;

void* do_job(void*) {
  usleep(20000);
  mtx_lock(&mutex);
  is_done = true;
  cnd_signal(&changed);
  mtx_unlock(&mutex);
  usleep(20000);
  return nullptr;
}

void probe_deadlines(int64_t seconds) {
  timespec deadline;
  clock_gettime(CLOCK_REALTIME, &deadline);
  deadline.tv_sec += seconds;

  timer_t timer;
  sigevent silent{};
  silent.sigev_notify = SIGEV_NONE;
  itimerspec left{{}, deadline};
  check(timer_create(CLOCK_REALTIME, &silent, &timer), "timer_create");
  check(timer_settime(timer, TIMER_ABSTIME, &left, nullptr), "timer_settime");
  note("timer_settime", timer_gettime(timer, &left) == 0 && left.it_value.tv_sec + left.it_value.tv_nsec > 0);

  pthread_t job;
  mtx_init(&mutex, mtx_plain);
  cnd_init(&changed);
  mtx_lock(&mutex);
  pthread_create(&job, nullptr, do_job, nullptr);
  while (!is_done && cnd_timedwait(&changed, &mutex, &deadline) == thrd_success) continue;
  note("cnd_timedwait", is_done);
  mtx_unlock(&mutex);
  note("pthread_clockjoin_np", pthread_clockjoin_np(job, nullptr, CLOCK_REALTIME, &deadline) == 0);
}

void serve(const Request& request) {
  if (request.operation != "probe") return request.reply(pack_octets(findings));
  probe_random_bytes();
  probe_time();
  probe_own_id();
  probe_deadlines(request.argument());
  request.answer(0);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 2) return std::fprintf(stderr, "usage: %s PORT\n", argv[0]), 2;
  for (const int listener = listen_on(std::atoi(argv[1]));;) {
    const int fd = check(accept(listener, nullptr, nullptr), "accept");
    for (std::string message; !(message = read_message(fd)).empty();) dispatch(fd, message, serve);
    close(fd);
  }
}

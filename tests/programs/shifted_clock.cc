// Preloaded, this puts a process's wall clock $CLOCK_SHIFT seconds ahead, as on a host whose clock is wrong.

#include <sys/syscall.h>
#include <unistd.h>

#include <cstdlib>
#include <ctime>

extern "C" int clock_gettime(clockid_t clock, timespec* time) noexcept {
  if (syscall(SYS_clock_gettime, clock, time) < 0) return -1;
  const char* seconds = clock == CLOCK_REALTIME ? std::getenv("CLOCK_SHIFT") : nullptr;
  time->tv_sec += seconds ? std::atoll(seconds) : 0;
  return 0;
}

// Prints the nanoseconds of a one-byte `read` and `write`: libc's own, then the one that a preloaded library offers.

#include <dlfcn.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { kCalls = 1000, kBatches = 300 };

typedef ssize_t (*Transfer)(int, void*, size_t);

static double time_batch(Transfer transfer, int fd) {
  struct timespec start, end;
  char byte = 0;
  clock_gettime(CLOCK_MONOTONIC, &start);
  for (int i = 0; i < kCalls; ++i)
    if (transfer(fd, &byte, 1) != 1) {
      perror("hook_cost");
      exit(1);
    }
  clock_gettime(CLOCK_MONOTONIC, &end);
  return ((end.tv_sec - start.tv_sec) * 1e9 + (end.tv_nsec - start.tv_nsec)) / kCalls;
}

// Noise only ever adds, so the fastest of many alternating batches is the best estimate of each.
static void compare(const char* name, int fd) {
  void* scopes[2] = {dlopen("libc.so.6", RTLD_NOW), dlopen(NULL, RTLD_NOW)};
  double least[2] = {1e18, 1e18};
  for (int i = 0; i < 2 * kBatches; ++i) {
    double time = time_batch((Transfer)dlsym(scopes[i % 2], name), fd);
    if (time < least[i % 2]) least[i % 2] = time;
  }
  printf("%s %.2f %.2f\n", name, least[0], least[1]);
}

int main(void) {
  int fd = open("/dev/zero", O_RDWR);
  compare("read", fd);
  compare("write", fd);
  return 0;
}

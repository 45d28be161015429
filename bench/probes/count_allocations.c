// Preloaded, adds each heap allocation to the 64-bit counter in the file that ALLOCATION_COUNTER names.

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

// glibc's own entry points: `dlsym` would allocate.
void* __libc_malloc(size_t size);
void* __libc_calloc(size_t count, size_t size);
void* __libc_realloc(void* old, size_t size);
void* __libc_memalign(size_t alignment, size_t size);

static atomic_ullong unshared;
static atomic_ullong* counter = &unshared;

__attribute__((constructor)) static void map_counter(void) {
  const char* path = getenv("ALLOCATION_COUNTER");
  int fd = path ? open(path, O_RDWR) : -1;
  void* shared = mmap(NULL, sizeof *counter, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  if (shared == MAP_FAILED) abort();
  close(fd);
  counter = shared;
}

static void* counted(void* block) {
  atomic_fetch_add_explicit(counter, 1, memory_order_relaxed);
  return block;
}

void* malloc(size_t size) { return counted(__libc_malloc(size)); }
void* calloc(size_t count, size_t size) { return counted(__libc_calloc(count, size)); }
void* realloc(void* old, size_t size) { return counted(__libc_realloc(old, size)); }

int posix_memalign(void** block, size_t alignment, size_t size) {
  *block = counted(__libc_memalign(alignment, size));
  return *block ? 0 : ENOMEM;
}

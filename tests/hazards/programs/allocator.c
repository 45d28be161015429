// An allocator that calls hooked functions: before any constructor, inside `dlsym`, and for MEAD itself.

#include "link.h"

#include <dlfcn.h>
#include <sched.h>
#include <sys/random.h>

void *__libc_malloc(size_t);
void *__libc_calloc(size_t, size_t);

static atomic_int looks;

static void look_around(void) {
    static _Thread_local unsigned allocations;
    int saved = errno;
    struct timespec now;
    CHECK(clock_gettime(CLOCK_MONOTONIC, &now) == 0 && getpid() > 0 && time(NULL) > 0);
    looks++;
    // The dearer calls only for a thread's first allocations, and then now and again.
    if (++allocations < 50 || allocations % 64 == 0) {
        char byte;
        cpu_set_t cpus;
        int fd = open("/dev/zero", O_RDWR);
        CHECK(read(fd, &byte, 1) == 1 && write(fd, &byte, 1) == 1 && fcntl(fd, F_GETFD) == 0 && close(fd) == 0);
        CHECK(getrandom(&byte, 1, 0) == 1 && sched_getaffinity(0, sizeof cpus, &cpus) == 0);
    }
    errno = saved;
}

void *malloc(size_t size) {
    look_around();
    return __libc_malloc(size);
}

void *calloc(size_t count, size_t size) {
    look_around();
    return __libc_calloc(count, size);
}

static void look_up(void) {
    int before = looks;
    CHECK(dlsym(RTLD_NEXT, "no_such_function") == NULL && dlerror() != NULL && looks > before);
}

__attribute__((section(".preinit_array"), used)) static void (*before_constructors)(void) = look_up;

int main(void) {
    CHECK(dlerror() == NULL);
    struct link link = open_link();
    look_up();
    finish(&link);
}

// A second preloaded library, whose `read` and `write` on descriptor 99 return whether the program itself called them.

#include <dlfcn.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static ssize_t is_program(void *code) {
    Dl_info place;
    return dladdr(code, &place) && !strstr(place.dli_fname, ".so");
}

ssize_t read(int fd, void *room, size_t size) {
    return fd == 99 ? is_program(__builtin_return_address(0)) : syscall(SYS_read, fd, room, size);
}

ssize_t write(int fd, const void *bytes, size_t size) {
    return fd == 99 ? is_program(__builtin_return_address(0)) : syscall(SYS_write, fd, bytes, size);
}

// Closing descriptors wholesale forgets the program's own, and spares those that it does not know of.

#include "link.h"

enum { FIRST = 30 };

int main(void) {
    struct link link = open_link();
    CHECK(link.fd < FIRST && listener < FIRST);
    for (int how = 0; how < 4; how++) {
        CHECK(dup2(link.fd, FIRST) == FIRST);
        if (how == 0) {
            CHECK(close_range(FIRST, ~0U, 0) == 0);
        } else if (how == 1) {
            closefrom(FIRST);
        } else if (how == 2) {
            for (int fd = FIRST; fd < 2048; fd++) {
                close(fd);
            }
        } else {
            CHECK(syscall(SYS_close, FIRST) == 0);
        }
        check_pipe_at(FIRST);
        closefrom(FIRST);
        exchange(&link, 3);
    }
    finish(&link);
}

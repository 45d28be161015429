// Each duplicate of a socket carries its bytes, and a number that is taken over stops doing so.

#include "link.h"

int main(void) {
    struct link link = open_link();
    int fds[] = {link.fd, dup(link.fd), fcntl(link.fd, F_DUPFD, 40), dup2(link.fd, 50), dup3(link.fd, 51, O_CLOEXEC)};
    for (int round = 0; round < 25; round++) {
        link.fd = fds[round % 5];
        put(&link);
        link.fd = fds[round / 5];
        get(&link);
    }

    int ends[2];
    char text[8];
    CHECK(pipe(ends) == 0 && dup2(ends[1], fds[0]) == fds[0]);
    CHECK(write(fds[0], "pipe", 4) == 4 && read(ends[0], text, sizeof text) == 4);
    CHECK(close(fds[1]) == 0);
    check_pipe_at(fds[1]);
    finish(&link);
}

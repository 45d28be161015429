// stdio reads, writes and closes with calls of its own, on a stream or on a standard descriptor.

#include "link.h"

static void exchange_through(struct link *link, FILE *in, FILE *out) {
    for (int round = 0; round < 20; round++) {
        char message[SIZE];
        compose(link, message);
        CHECK(fwrite(message, 20, 1, out) == 1 && fflush(out) == 0);
        CHECK(send(link->fd, message + 20, SIZE - 20, 0) == SIZE - 20);
        CHECK(fread(message, SIZE, 1, in) == 1);
        verify(link, message);
        exchange(link, 2);
    }
}

int main(void) {
    struct link link = open_link();
    if (strcmp(word, "standard") == 0) {
        int output = dup(STDOUT_FILENO);
        CHECK(dup2(link.fd, STDIN_FILENO) >= 0 && dup2(link.fd, STDOUT_FILENO) >= 0);
        exchange_through(&link, stdin, stdout);
        CHECK(dup2(output, STDOUT_FILENO) >= 0);
    } else {
        int fd = dup(link.fd);
        FILE *in = fdopen(fd, "r"), *out = fdopen(dup(link.fd), "w");
        exchange_through(&link, in, out);
        CHECK(fclose(in) == 0 && fclose(out) == 0);
        check_pipe_at(fd);
    }
    finish(&link);
}

// Reads that do not wait, wait for a while, wait for all, or only look.

#include "link.h"

#include <sys/ioctl.h>

static void set_timeout(int fd, long micros) {
    CHECK(setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, micros}, sizeof(struct timeval)) == 0);
}

int main(void) {
    struct link link = open_link();
    char message[SIZE], peeked[SIZE];

    CHECK_FAILS(recv(link.fd, message, SIZE, MSG_DONTWAIT), EAGAIN);
    exchange(&link, 3);
    CHECK(fcntl(link.fd, F_SETFL, O_NONBLOCK) == 0);
    CHECK_FAILS(read(link.fd, message, SIZE), EAGAIN);
    CHECK(ioctl(link.fd, FIONBIO, &(int){0}) == 0);
    exchange(&link, 3);
    CHECK(ioctl(link.fd, FIONBIO, &(int){1}) == 0);
    CHECK_FAILS(read(link.fd, message, SIZE), EAGAIN);
    CHECK(fcntl(link.fd, F_SETFL, 0) == 0);
    exchange(&link, 3);
    set_timeout(link.fd, 5000);
    CHECK_FAILS(recv(link.fd, message, SIZE, 0), EAGAIN);
    set_timeout(link.fd, 0);

    for (int round = 0; round < 9; round++) {
        exchange(&link, 3);
        put(&link);
        CHECK(recv(link.fd, message, 4, 0) == 4);
        if (round % 3 == 0) {
            CHECK(recv(link.fd, peeked, SIZE, MSG_PEEK) == SIZE - 4);
        } else if (round % 3 == 1) {
            int waiting;
            CHECK(ioctl(link.fd, FIONREAD, &waiting) == 0 && waiting == SIZE - 4);
        } else {
            CHECK(poll(&(struct pollfd){link.fd, POLLIN, 0}, 1, 0) == 1);
        }
        CHECK(recv(link.fd, message + 4, 8, 0) == 8);
        CHECK(recv(link.fd, message + 12, SIZE - 12, MSG_WAITALL) == SIZE - 12);
        CHECK(round % 3 != 0 || memcmp(peeked, message + 4, SIZE - 4) == 0);
        verify(&link, message);
    }
    finish(&link);
}

// Every source of random bytes gives each replica the same, and never the same twice.

#include "link.h"

#include <sys/random.h>

static void show(uint64_t number) {
    static uint64_t seen[64];
    static int count;
    for (int index = 0; index < count; index++) {
        CHECK(seen[index] != number);
    }
    say("shared: %016lx\n", seen[count++] = number);
}

static void draw(void) {
    uint64_t numbers[5];
    int fd = open("/dev/urandom", O_RDONLY), duplicate = dup(fd);
    FILE *file = fopen("/dev/random", "r");
    CHECK(getrandom(&numbers[0], 8, 0) == 8 && getentropy(&numbers[1], 8) == 0);
    CHECK(read(fd, &numbers[2], 8) == 8 && read(duplicate, &numbers[3], 8) == 8 && fread(&numbers[4], 8, 1, file) == 1);
    CHECK(close(fd) == 0 && close(duplicate) == 0 && fclose(file) == 0);
    for (int index = 0; index < 5; index++) {
        show(numbers[index]);
    }
#if __GLIBC_PREREQ(2, 36)
    arc4random_buf(numbers, 8);
    show(numbers[0]);
    numbers[0] = arc4random();
    show(numbers[0] << 32 | arc4random_uniform(1000));
#endif
}

static void *draw_elsewhere(void *unused) {
    uint64_t number;
    CHECK(getrandom(&number, 8, 0) == 8);
    say("own: %016lx\n", number);
    return unused;
}

int main(void) {
    draw();
    struct link link = open_link();
    draw();

    char message[SIZE];
    put(&link);
    CHECK(recv(link.fd, message, 12, 0) == 12);
    draw();
    CHECK(recv(link.fd, message + 12, SIZE - 12, 0) == SIZE - 12);
    draw();
    verify(&link, message);

    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, draw_elsewhere, NULL) == 0 && pthread_join(thread, NULL) == 0);
    finish(&link);
}

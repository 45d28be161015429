#include "link.h"

#include <arpa/inet.h>
#include <stdarg.h>
#include <sys/time.h>

enum { ID = 12, IS_OVER = 48, NUMBER = 56 };

// GIOP 1.2, little-endian: the operation "put" on the object "k", and a reply with no exception.
static const char REQUEST[SIZE] = "GIOP\1\2\1\0\64\0\0\0....\3\0\0\0\0\0\0\0\1\0\0\0k\0\0\0\4\0\0\0put";
static const char REPLY[SIZE] = "GIOP\1\2\1\1\64\0\0\0....";

bool is_server;
const char *word = "";
struct sockaddr_storage address;
socklen_t address_length;
int listener = -1;

__attribute__((constructor(101))) static void read_arguments(int count, char **words) {
    CHECK(count >= 4);
    is_server = strcmp(words[1], "server") == 0;
    word = count > 4 ? words[4] : "";
    struct sockaddr_in v4 = {.sin_family = AF_INET, .sin_port = htons(atoi(words[3]))};
    struct sockaddr_in6 v6 = {.sin6_family = AF_INET6, .sin6_port = v4.sin_port};
    if (inet_pton(AF_INET, words[2], &v4.sin_addr) == 1) {
        memcpy(&address, &v4, address_length = sizeof v4);
    } else {
        CHECK(inet_pton(AF_INET6, words[2], &v6.sin6_addr) == 1);
        memcpy(&address, &v6, address_length = sizeof v6);
    }
}

void fail(const char *file, int line, const char *what) {
    dprintf(STDERR_FILENO, "%s:%d: failed: %s (errno %d)\n", file, line, what, errno);
    _exit(1);
}

void say(const char *format, ...) {
    va_list values;
    va_start(values, format);
    vdprintf(STDOUT_FILENO, format, values);
    va_end(values);
}

int new_socket(void) {
    int fd = socket(address.ss_family, SOCK_STREAM, 0);
    CHECK(fd >= 0);
    return fd;
}

void listen_on(int fd) {
    CHECK(setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0);
    CHECK(bind(fd, (struct sockaddr *)&address, address_length) == 0);
    CHECK(listen(fd, 16) == 0);
    listener = fd;
    say("listening\n");
}

struct link link_of(int fd) {
    // The raw call tells the truth, so a test knows that it did not pass merely because MEAD stood aside.
    int domain;
    CHECK(syscall(SYS_getsockopt, fd, SOL_SOCKET, SO_DOMAIN, &domain, &(socklen_t){sizeof domain}) == 0);
    struct link link = {.fd = fd, .was_captured = domain == AF_UNIX};
    if (is_server) {
        link.is_over = !try_get(&link);
    }
    return link;
}

struct link establish(int fd) {
    if (is_server) {
        listen_on(fd);
        return link_of(accept(fd, NULL, NULL));
    }
    CHECK(connect(fd, (struct sockaddr *)&address, address_length) == 0);
    return link_of(fd);
}

struct link open_link(void) {
    struct link link = establish(new_socket());
    exchange(&link, 3);
    return link;
}

void compose(struct link *link, char message[SIZE]) {
    if (!is_server) {
        link->id = ++link->number;
    }
    memcpy(message, is_server ? REPLY : REQUEST, SIZE);
    memcpy(message + ID, &link->id, sizeof link->id);
    memcpy(message + NUMBER, &link->number, sizeof link->number);
    message[IS_OVER] = link->is_over;
}

void verify(struct link *link, const char message[SIZE]) {
    if (is_server) {
        link->number++;
        memcpy(&link->id, message + ID, sizeof link->id);
    }
    char expected[SIZE];
    memcpy(expected, is_server ? REQUEST : REPLY, SIZE);
    memcpy(expected + ID, &link->id, sizeof link->id);
    memcpy(expected + NUMBER, &link->number, sizeof link->number);
    expected[IS_OVER] = link->is_over = message[IS_OVER];
    CHECK(memcmp(message, expected, SIZE) == 0);
}

void put(struct link *link) {
    char message[SIZE];
    compose(link, message);
    CHECK(send(link->fd, message, SIZE, 0) == SIZE);
}

bool try_get(struct link *link) {
    char message[SIZE];
    for (ssize_t have = 0, count; have < SIZE; have += count) {
        count = recv(link->fd, message + have, SIZE - have, 0);
        if (count == 0 && have == 0) {
            return false;
        }
        CHECK(count > 0);
    }
    verify(link, message);
    return true;
}

void get(struct link *link) {
    CHECK(try_get(link));
}

void exchange(struct link *link, int times) {
    while (times-- > 0) {
        put(link);
        get(link);
    }
}

void dismiss(struct link *link) {
    if (is_server) {
        link->is_over = true;
        put(link);
    }
}

void conclude(struct link *link) {
    say("ok %s\n", link->was_captured ? "captured" : "plain");
    while (is_server) {
        pause();
    }
}

void finish(struct link *link) {
    exchange(link, 3);
    dismiss(link);
    conclude(link);
}

void handle(int signal, void (*handler)(int), int flags) {
    CHECK(sigaction(signal, &(struct sigaction){.sa_handler = handler, .sa_flags = flags}, NULL) == 0);
}

void ring_every(long micros) {
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, micros}, {0, micros}}, NULL) == 0);
}

void await_child(pid_t child) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);
}

void await_sleep(atomic_int *thread) {
    for (;; usleep(1000)) {
        char path[64], text[256] = "";
        snprintf(path, sizeof path, "/proc/self/task/%d/stat", *thread);
        int fd = open(path, O_RDONLY);
        if (fd >= 0 && read(fd, text, sizeof text - 1) > 0 && close(fd) == 0 && strstr(text, ") S ")) {
            return;
        }
    }
}

void check_pipe_at(int fd) {
    int ends[2];
    // Pipes with lower numbers stay open. Another thread may hold the number for a moment.
    for (;; usleep(100)) {
        CHECK(pipe(ends) == 0);
        if (ends[0] == fd || ends[1] == fd) {
            break;
        } else if (ends[0] > fd) {
            CHECK(close(ends[0]) == 0 && close(ends[1]) == 0);
        }
    }
    char text[8];
    CHECK(write(ends[1], "pipe", 4) == 4 && read(ends[0], text, sizeof text) == 4 && memcmp(text, "pipe", 4) == 0);
    CHECK_FAILS(getsockname(fd, (struct sockaddr *)text, &(socklen_t){sizeof text}), ENOTSOCK);
}

// A GIOP connection that looks the same from both ends, so that one program can test a client and a server.
//
// Every program is run as `PROGRAM client|server ADDRESS PORT [WORD]`. On either side it puts a message and then gets
// one: a request and its reply, or a reply and the next request. Nothing arrives before it has put. Messages are
// numbered, so a byte that is lost, doubled or out of order fails a check.

#pragma once

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
#define CHECK_FAILS(call, error) CHECK((call) == -1 && errno == (error))

enum { SIZE = 64 };

struct link {
    int fd;
    uint32_t id;
    uint64_t number;
    bool is_over;
    bool was_captured;
};

extern bool is_server;
extern const char *word;
extern struct sockaddr_storage address;
extern socklen_t address_length;
extern int listener;

_Noreturn void fail(const char *file, int line, const char *what);
void say(const char *format, ...) __attribute__((format(printf, 1, 2)));

int new_socket(void);
// Binds, listens and says so.
void listen_on(int fd);
// For a socket that is connected or accepted. A server gets its first request here.
struct link link_of(int fd);
// Connects, or listens and accepts.
struct link establish(int fd);
// The same with a new socket, and enough calls for MEAD to be on its direct path.
struct link open_link(void);

void compose(struct link *link, char message[SIZE]);
void verify(struct link *link, const char message[SIZE]);
void put(struct link *link);
// False at the end of the connection.
bool try_get(struct link *link);
void get(struct link *link);
void exchange(struct link *link, int times);

// Has a server's client end. Nothing more arrives then.
void dismiss(struct link *link);
// Says "ok captured" or "ok plain". A server then stays until it is killed.
void conclude(struct link *link);
// Both of the above.
void finish(struct link *link);

void handle(int signal, void (*handler)(int), int flags);
// SIGALRM at this interval; 0 stops it.
void ring_every(long micros);
void await_child(pid_t child);
// Waits until a thread of this process sleeps.
void await_sleep(atomic_int *thread);
// Opens pipes until one has this number, and checks that it behaves as a pipe.
void check_pipe_at(int fd);

// A socket that was added to epoll before `connect` or `listen` is still watched, with its own data.

#include "link.h"

#include <sys/epoll.h>

static void await(int epoll, uint32_t events, uint64_t data) {
    struct epoll_event event;
    do {
        CHECK(epoll_wait(epoll, &event, 1, -1) == 1);
    } while (!(event.events & events));
    CHECK(event.data.u64 == data);
}

int main(void) {
    const uint64_t data = 0xfedcba9876543210;
    int epoll = epoll_create1(0), fd = new_socket();
    CHECK(fcntl(fd, F_SETFL, O_NONBLOCK) == 0);
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN | EPOLLOUT | EPOLLET, {.u64 = data}}) == 0);
    if (is_server) {
        listen_on(fd);
        await(epoll, EPOLLIN, data);
        fd = accept(listener, NULL, NULL);
        CHECK_FAILS(accept(listener, NULL, NULL), EAGAIN);
        CHECK(epoll_ctl(epoll, EPOLL_CTL_DEL, listener, NULL) == 0);
        CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN | EPOLLET, {.u64 = data}}) == 0);
    } else {
        CHECK(connect(fd, (struct sockaddr *)&address, address_length) == 0 || errno == EINPROGRESS);
        await(epoll, EPOLLOUT, data);
        int error;
        CHECK(getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error}) == 0 && error == 0);
        CHECK(fcntl(fd, F_GETFL) & O_NONBLOCK && fcntl(fd, F_SETFL, 0) == 0);
    }
    struct link link = link_of(fd);
    for (int round = 0; round < 20; round++) {
        put(&link);
        await(epoll, EPOLLIN, data);
        get(&link);
    }
    finish(&link);
}

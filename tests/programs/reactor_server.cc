// Testing::Adder served as a reactor ORB such as TAO does it: one thread, select or epoll, non-blocking read, writev.

#include <fcntl.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <sys/select.h>

#include <vector>

#include "bare_giop.h"

namespace {

void add_up(const Request& request) {
  static int64_t total = 0;
  const std::string& operation = request.operation;
  if (operation == "add") total += request.argument();
  request.reply(operation == "add" || operation == "total" ? pack(total) : pack(operation == "_is_a"));
}

// Reads until nothing is left. False once the peer has gone.
bool serve(int fd, std::string& input) {
  char chunk[512];
  ssize_t count;
  while ((count = read(fd, chunk, sizeof chunk)) > 0) {
    input.append(chunk, count);
    while (input.size() >= kHeader) {
      const size_t length = size_of(input);
      if (input.size() < length) break;
      dispatch(fd, input.substr(0, length), add_up);
      input.erase(0, length);
    }
  }
  return count < 0 && (errno == EAGAIN || errno == EINTR);
}

class Reactor {
 public:
  explicit Reactor(bool uses_epoll) : epoll_(uses_epoll ? check(epoll_create1(0), "epoll_create1") : -1) {}

  std::map<int, std::string> inputs;

  void watch(int fd, uint32_t flags) {
    check(fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK), "fcntl");
    inputs[fd];
    epoll_event event{EPOLLIN | flags, {.fd = fd}};
    if (epoll_ >= 0) check(epoll_ctl(epoll_, EPOLL_CTL_ADD, fd, &event), "epoll_ctl");
  }

  std::vector<int> wait() {
    std::vector<int> ready;
    if (epoll_ >= 0) {
      epoll_event events[16];
      for (int i = 0, count = epoll_wait(epoll_, events, 16, -1); i < count; ++i) ready.push_back(events[i].data.fd);
      return ready;
    }
    fd_set set;
    FD_ZERO(&set);
    for (const auto& input : inputs) FD_SET(input.first, &set);
    if (select(inputs.rbegin()->first + 1, &set, nullptr, nullptr, nullptr) < 0) return ready;
    for (const auto& input : inputs)
      if (FD_ISSET(input.first, &set)) ready.push_back(input.first);
    return ready;
  }

 private:
  const int epoll_;
};

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return std::fprintf(stderr, "usage: %s select|epoll PORT\n", argv[0]), 2;
  Reactor reactor(std::strcmp(argv[1], "epoll") == 0);
  const int listener = listen_on(std::atoi(argv[2])), on = 1;
  reactor.watch(listener, 0);
  for (;;) {
    for (int fd : reactor.wait()) {
      if (fd == listener) {
        const int client = accept(listener, nullptr, nullptr);
        if (client < 0) continue;
        check(setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on), "setsockopt");
        reactor.watch(client, EPOLLET);
      } else if (!serve(fd, reactor.inputs[fd])) {
        reactor.inputs.erase(fd);
        close(fd);
      }
    }
  }
}

// Testing::Adder served as a reactor ORB such as TAO does it: one thread, select or epoll, non-blocking read, writev.
// It reads little-endian GIOP 1.0 and 1.2 without fragments.

#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <string>
#include <vector>

namespace {

const size_t kHeader = 12;
enum Kind : char { Request, Reply, CancelRequest, LocateRequest, LocateReply };

int check(int result, const char* call) {
  if (result >= 0) return result;
  std::perror(call);
  std::exit(1);
}

struct Reader {
  const std::string& bytes;
  size_t at;

  template <class T>
  T get() {
    T value;
    at = (at + sizeof value - 1) / sizeof value * sizeof value + sizeof value;
    bytes.copy(reinterpret_cast<char*>(&value), sizeof value, at - sizeof value);
    return value;
  }

  std::string octets() {
    const size_t length = get<uint32_t>();
    at += length;
    return bytes.substr(at - length, length);
  }

  void skip_contexts() {
    for (auto left = get<uint32_t>(); left > 0; --left) get<uint32_t>(), octets();
  }
};

template <class... T>
std::string pack(T... values) {
  return (std::string(reinterpret_cast<const char*>(&values), sizeof values) + ...);
}

void answer(int fd, char minor, Kind kind, std::string body) {
  std::string header = std::string("GIOP\1") + minor + '\1' + char(kind) + pack(uint32_t(body.size()));
  const iovec parts[] = {{header.data(), header.size()}, {body.data(), body.size()}};
  if (writev(fd, parts, 2) != ssize_t(header.size() + body.size())) shutdown(fd, SHUT_RDWR);
}

void dispatch(int fd, const std::string& message) {
  static int64_t total = 0;
  const char minor = message[5];
  Reader in{message, kHeader};
  if (message[7] == LocateRequest) return answer(fd, minor, LocateReply, pack(in.get<uint32_t>(), 1));
  if (message[7] != Request) return;

  if (minor < 2) in.skip_contexts();
  const auto id = in.get<uint32_t>();
  const bool expects_reply = in.get<uint32_t>() & 1;
  if (minor == 2) in.get<uint16_t>();
  in.octets();
  const std::string operation = in.octets().c_str();
  if (minor < 2) in.octets();
  else in.skip_contexts();

  if (operation == "add") total += in.get<int64_t>();
  const std::string result = operation == "add" || operation == "total" ? pack(total) : pack(operation == "_is_a");
  if (expects_reply) answer(fd, minor, Reply, (minor < 2 ? pack(0, id, 0) : pack(id, 0, 0)) + result);
}

// Reads until nothing is left. False once the peer has gone.
bool serve(int fd, std::string& input) {
  char chunk[512];
  ssize_t count;
  while ((count = read(fd, chunk, sizeof chunk)) > 0) {
    input.append(chunk, count);
    while (input.size() >= kHeader) {
      const size_t length = kHeader + Reader{input, 8}.get<uint32_t>();
      if (input.size() < length) break;
      dispatch(fd, input.substr(0, length));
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
  const sockaddr_in address{AF_INET, htons(std::atoi(argv[2])), {htonl(INADDR_LOOPBACK)}, {}};
  const int listener = check(socket(AF_INET, SOCK_STREAM, 0), "socket"), on = 1;
  check(setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on), "setsockopt");
  check(bind(listener, reinterpret_cast<const sockaddr*>(&address), sizeof address), "bind");
  check(listen(listener, 128), "listen");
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

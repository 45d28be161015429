// A counter with three Unix sockets in the folder that its second argument names.
//
//   giop.socket       serves the counter too, and says on standard error when it has a connection
//   greeter.socket    speaks first: the client's process id, the length of its address, the socket's own path, and
//                     how many clients have come
//   writer.socket     reads a byte with a descriptor, and writes the sender's process id to that descriptor

#include <csignal>

#include "bare_giop.h"

namespace {

int64_t total;

void serve(const Request& request) { request.answer(total += request.argument()); }

int listen_at(const std::string& path) {
  sockaddr_un address{AF_UNIX, {}};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  const int listener = check(socket(AF_UNIX, SOCK_STREAM, 0), "socket"), on = 1;
  check(setsockopt(listener, SOL_SOCKET, SO_PASSCRED, &on, sizeof on), "setsockopt");
  unlink(path.c_str());
  check(bind(listener, reinterpret_cast<const sockaddr*>(&address), sizeof address), "bind");
  check(listen(listener, 16), "listen");
  return listener;
}

void serve_giop(int listener) {
  for (;;) {
    const int fd = check(accept(listener, nullptr, nullptr), "accept");
    std::fputs("giop.socket has a connection\n", stderr);
    for (std::string message; !(message = read_message(fd)).empty();) dispatch(fd, message, serve);
    close(fd);
  }
}

void greet(int listener) {
  for (int count = 1;; ++count) {
    sockaddr_un peer, own{};
    ucred client;
    socklen_t peer_size = sizeof peer, own_size = sizeof own, client_size = sizeof client;
    const int fd = check(accept(listener, reinterpret_cast<sockaddr*>(&peer), &peer_size), "accept");
    check(getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &client, &client_size), "getsockopt");
    check(getsockname(fd, reinterpret_cast<sockaddr*>(&own), &own_size), "getsockname");
    dprintf(fd, "%d %u %s %d", client.pid, peer_size, own.sun_path, count);
    close(fd);
  }
}

void write_to_descriptors(int listener) {
  for (;;) {
    const int fd = check(accept(listener, nullptr, nullptr), "accept");
    alignas(cmsghdr) char control[256];
    char byte;
    iovec data{&byte, 1};
    msghdr message{nullptr, 0, &data, 1, control, sizeof control, 0};
    check(recvmsg(fd, &message, 0), "recvmsg");
    int passed = -1;
    ucred sender{};
    for (cmsghdr* part = CMSG_FIRSTHDR(&message); part; part = CMSG_NXTHDR(&message, part)) {
      if (part->cmsg_type == SCM_RIGHTS) std::memcpy(&passed, CMSG_DATA(part), sizeof passed);
      if (part->cmsg_type == SCM_CREDENTIALS) std::memcpy(&sender, CMSG_DATA(part), sizeof sender);
    }
    dprintf(passed, "%d", sender.pid);
    close(passed);
    close(fd);
  }
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return std::fprintf(stderr, "usage: %s PORT FOLDER\n", argv[0]), 2;
  const std::string folder = argv[2];
  std::signal(SIGPIPE, SIG_IGN);
  const int listener = listen_on(std::atoi(argv[1]));
  std::thread(serve_giop, listen_at(folder + "/giop.socket")).detach();
  std::thread(greet, listen_at(folder + "/greeter.socket")).detach();
  std::thread(write_to_descriptors, listen_at(folder + "/writer.socket")).detach();
  serve_for_ever(listener, serve);
}

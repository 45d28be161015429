// Little-endian GIOP 1.0 and 1.2 without fragments, for servers that imitate what other ORBs do with their sockets.
// Arguments and results are one `long long` or nothing.
#pragma once

#include <arpa/inet.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <map>
#include <string>
#include <thread>

const size_t kHeader = 12;
enum Kind : char { kRequest, kReply, kCancelRequest, kLocateRequest, kLocateReply };
enum Response : uint8_t { kOneway = 0, kSyncWithServer = 1, kTwoWay = 3 };

inline int check(int result, const char* call) {
  if (result >= 0) return result;
  std::perror(call);
  std::exit(1);
}

inline int64_t now_us() {
  timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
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

  std::map<uint32_t, std::string> contexts() {
    std::map<uint32_t, std::string> all;
    for (auto left = get<uint32_t>(); left > 0; --left) {
      const auto id = get<uint32_t>();
      all[id] = octets();
    }
    return all;
  }
};

template <class... T>
std::string pack(T... values) {
  return (std::string(reinterpret_cast<const char*>(&values), sizeof values) + ...);
}

inline std::string padded(std::string bytes, size_t to) { return bytes.append((to - bytes.size() % to) % to, '\0'); }
inline std::string pack_octets(const std::string& bytes) { return pack(uint32_t(bytes.size())) + bytes; }
inline std::string pack_string(const std::string& text) { return pack_octets(text + '\0'); }

inline void send_message(int fd, char minor, Kind kind, std::string body) {
  std::string header = std::string("GIOP\1") + minor + '\1' + char(kind) + pack(uint32_t(body.size()));
  const iovec parts[] = {{header.data(), header.size()}, {body.data(), body.size()}};
  if (writev(fd, parts, 2) != ssize_t(header.size() + body.size())) shutdown(fd, SHUT_RDWR);
}

struct Request {
  int fd;
  char minor;
  uint32_t id = 0;
  Response response = kOneway;
  std::string operation{}, body{};
  std::map<uint32_t, std::string> contexts{};

  int64_t argument() const { return Reader{body, 0}.get<int64_t>(); }

  void send_reply(uint32_t status, const std::string& result) const {
    send_message(fd, minor, kReply, (minor < 2 ? pack(0, id, status) : pack(id, status, 0)) + result);
  }

  void reply(const std::string& result) const {
    if (response == kTwoWay) send_reply(0, result);
  }

  void answer(int64_t number) const { reply(pack(number)); }

  // A system exception with COMPLETED_NO.
  void refuse(const std::string& name) const {
    if (response == kTwoWay) send_reply(2, padded(pack_string("IDL:omg.org/CORBA/" + name + ":1.0"), 4) + pack(0, 1));
  }
};

// Passes a request to `serve`. Every object is said to be here.
template <class Serve>
void dispatch(int fd, const std::string& message, Serve serve) {
  Request request{fd, message[5]};
  Reader in{message, kHeader};
  if (message[7] == kLocateRequest) return send_message(fd, request.minor, kLocateReply, pack(in.get<uint32_t>(), 1));
  if (message[7] != kRequest) return;

  const bool is_old = request.minor < 2;
  if (is_old) request.contexts = in.contexts();
  request.id = in.get<uint32_t>();
  const uint8_t flags = in.get<uint32_t>();
  request.response = is_old && flags ? kTwoWay : Response(flags);
  if (!is_old) in.get<uint16_t>();
  in.octets();
  request.operation = in.octets().c_str();
  if (is_old) in.octets();
  else request.contexts = in.contexts();
  const size_t body = (in.at + 7) / 8 * 8;
  if (body < message.size()) request.body = message.substr(body);
  serve(request);
}

// Reads until `message` has this size, and calls `before` ahead of each read. False once the peer has gone.
inline bool read_up_to(int fd, std::string& message, size_t size, void (*before)(int) = nullptr) {
  size_t at = message.size();
  for (message.resize(size); at < size;) {
    if (before) before(fd);
    const ssize_t count = read(fd, &message[at], size - at);
    if (count > 0) at += count;
    else if (count == 0 || errno != EINTR) return false;
  }
  return true;
}

inline size_t size_of(const std::string& header) { return kHeader + Reader{header, 8}.get<uint32_t>(); }

// Empty once the peer has gone.
inline std::string read_message(int fd, void (*before)(int) = nullptr) {
  std::string message;
  return read_up_to(fd, message, kHeader, before) && read_up_to(fd, message, size_of(message), before) ? message : "";
}

// Gives each connection a thread.
[[noreturn]] inline void serve_for_ever(int listener, void (*serve)(const Request&)) {
  for (;;) {
    const int fd = accept(listener, nullptr, nullptr);
    if (fd < 0) continue;
    std::thread([=] {
      for (std::string message; !(message = read_message(fd)).empty();) dispatch(fd, message, serve);
      close(fd);
    }).detach();
  }
}

inline sockaddr_in on_loopback(int port, uint32_t host = INADDR_LOOPBACK) {
  return {AF_INET, htons(port), {htonl(IN_LOOPBACKNET << 24 | (host & 0xffffff))}, {}};
}

inline int listen_on(int port) {
  const sockaddr_in address = on_loopback(port);
  const int listener = check(socket(AF_INET, SOCK_STREAM, 0), "socket"), on = 1;
  check(setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on), "setsockopt");
  check(bind(listener, reinterpret_cast<const sockaddr*>(&address), sizeof address), "bind");
  check(listen(listener, 128), "listen");
  return listener;
}

// Connects to a path, or to a port on loopback. After a failure it returns -1, on which every call fails too.
inline int dial(const std::string& peer, uint32_t host = INADDR_LOOPBACK) {
  const bool is_path = peer[0] == '/';
  const int fd = check(socket(is_path ? AF_UNIX : AF_INET, SOCK_STREAM, 0), "socket");
  const sockaddr_in port = on_loopback(std::atoi(peer.c_str()), host);
  sockaddr_un path{AF_UNIX, {}};
  peer.copy(path.sun_path, sizeof path.sun_path - 1);
  const int result = is_path ? connect(fd, reinterpret_cast<const sockaddr*>(&path), sizeof path)
                             : connect(fd, reinterpret_cast<const sockaddr*>(&port), sizeof port);
  if (result == 0) return fd;
  std::perror("connect");
  close(fd);
  return -1;
}

inline void send_request(int fd, uint32_t id, const std::string& operation, int64_t argument) {
  const std::string head = pack(id, uint32_t(kTwoWay), 0) + pack_octets("Peer") + padded(pack_string(operation), 4);
  // The argument is aligned from the start of the header.
  const std::string whole = padded(std::string(kHeader, '\0') + head + pack(0), 8) + pack(argument);
  send_message(fd, 2, kRequest, whole.substr(kHeader));
}

// -1 for an exception or a broken connection.
inline int64_t read_result(int fd) {
  const std::string message = read_message(fd);
  const bool is_result = message.size() >= kHeader + 20 && Reader{message, kHeader + 4}.get<uint32_t>() == 0;
  return is_result ? Reader{message, message.size() - 8}.get<int64_t>() : -1;
}

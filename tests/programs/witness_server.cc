// A server whose state is a digest of all that it has seen of time, chance and two peers.
//
// The log in tests/stored/1-calls was written with it, so what it reads and calls must stay as it is.

#include <fcntl.h>
#include <sys/random.h>

#include "bare_giop.h"

namespace {

std::string tcp_peer, unix_peer;
uint64_t digest;

int64_t note(int64_t seen) { return digest = (digest ^ seen) * 0x100000001b3; }

int64_t read_clock() {
  note(now_us());
  usleep(2000);
  note(now_us());
  return note(time(nullptr));
}

int64_t draw() {
  int64_t numbers[2];
  check(getrandom(&numbers[0], sizeof numbers[0], 0), "getrandom");
  const int device = check(open("/dev/urandom", O_RDONLY), "open");
  check(read(device, &numbers[1], sizeof numbers[1]), "read");
  close(device);
  note(numbers[0]);
  return note(numbers[1]);
}

int64_t tell(const std::string& peer, int64_t number) {
  const int fd = dial(peer);
  send_request(fd, 1, "tell", number);
  const int64_t result = read_result(fd);
  close(fd);
  return note(result);
}

// Both calls have one operation, so that only their count tells them apart.
int64_t tell_both(int64_t number) {
  tell(unix_peer, number);
  tell(tcp_peer, number + 1);
  return read_clock();
}

void serve(const Request& request) {
  auto is = [&](const char* operation) { return request.operation == operation; };
  if (is("digest")) request.answer(digest);
  else if (is("read_clock")) request.answer(read_clock());
  else if (is("draw")) request.answer(draw());
  else if (is("tell_tcp")) request.answer(tell(tcp_peer, request.argument()));
  else if (is("tell_unix")) request.answer(tell(unix_peer, request.argument()));
  else if (is("tell_both")) request.answer(tell_both(request.argument()));
  else request.refuse("BAD_OPERATION");
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 4) return std::fprintf(stderr, "usage: %s PORT PEER_PORT PEER_PATH\n", argv[0]), 2;
  tcp_peer = argv[2];
  unix_peer = argv[3];
  note(getpid());
  draw();
  tell_both(10);
  serve_for_ever(listen_on(std::atoi(argv[1])), serve);
}

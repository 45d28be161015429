// A server around `select`, with one of the habits of reactor ORBs such as TAO.
//
// The habit decides how requests are read. Each operation shows one way to make calls to the peer.

#include <poll.h>
#include <semaphore.h>
#include <sys/select.h>

#include <csignal>
#include <set>
#include <thread>

#include "bare_giop.h"

namespace {

std::string habit, peer;
int listener;
std::set<int> clients;
// How often a thread's clock was earlier than a reading that came before.
int64_t steps_back;
// What the clock showed at the last `stamp`.
int64_t stamp;

bool react(int awaited = -1);

bool is_readable(int fd, int milliseconds) {
  pollfd wanted{fd, POLLIN, 0};
  return poll(&wanted, 1, milliseconds) > 0;
}

// Leader and followers: one thread waits for replies on the connection before another has written to it.
int64_t call_behind_leader(int fd) {
  int64_t result;
  std::thread leader([&] {
    fd_set set;
    FD_ZERO(&set);
    FD_SET(fd, &set);
    result = select(fd + 1, &set, nullptr, nullptr, nullptr) > 0 ? read_result(fd) : -1;
  });
  usleep(200000);
  send_request(fd, 1, "ask", 0);
  leader.join();
  close(fd);
  return result;
}

// The connection stays open for other calls.
int64_t call_with_time_out(int fd) {
  send_request(fd, 1, "ask", 0);
  return is_readable(fd, 200) ? read_result(fd) : 0;
}

// The thread serves other requests while it waits for each reply.
int64_t call_twice_while_serving(int fd) {
  int64_t sum = 0, id = 0;
  for (const char* operation : {"first", "second"}) {
    send_request(fd, ++id, operation, 0);
    while (!react(fd)) continue;
    sum += read_result(fd);
  }
  close(fd);
  return sum;
}

int64_t call_twice_at_once(int fd) {
  send_request(fd, 1, "first", 0);
  send_request(fd, 2, "second", 0);
  const int64_t sum = read_result(fd) + read_result(fd);
  close(fd);
  return sum;
}

// The wait ends at once if the file "job-done" exists, and otherwise runs out. Returns the time afterwards.
int64_t await_job() {
  sem_t done;
  sem_init(&done, 0, access("job-done", F_OK) == 0);
  const int64_t end = now_us() + 300000;
  const timespec deadline{end / 1000000, end % 1000000 * 1000};
  sem_timedwait(&done, &deadline);
  return now_us();
}

void serve(const Request& request) {
  auto is = [&](const char* operation) { return request.operation == operation; };
  if (is("clock")) request.answer(now_us());
  else if (is("stamp")) request.answer(stamp = now_us());
  else if (is("last_stamp")) request.answer(stamp);
  else if (is("await_job")) await_job(), request.answer(0);
  else if (is("clock_after_time_out")) request.answer(await_job());
  else if (is("clock_after_sleep")) usleep(300000), request.answer(now_us());
  else if (is("steps_back")) request.answer(steps_back);
  else if (is("call_behind_leader")) request.answer(call_behind_leader(dial(peer)));
  else if (is("call_with_time_out")) request.answer(call_with_time_out(dial(peer)));
  else if (is("call_twice_while_serving")) request.answer(call_twice_while_serving(dial(peer)));
  else if (is("call_twice_at_once")) request.answer(call_twice_at_once(dial(peer)));
  else request.refuse("BAD_OPERATION");
}

void nap_until_readable(int fd) {
  while (!is_readable(fd, 0)) usleep(40);
}

bool read_and_serve(int fd) {
  const std::string message = read_message(fd, habit == "naps" ? nap_until_readable : nullptr);
  if (!message.empty()) dispatch(fd, message, serve);
  return !message.empty();
}

// A pool: this thread reads the header, another does the rest, and this one minds a timer until the next event.
bool hand_over(int fd) {
  std::string message;
  if (!read_up_to(fd, message, kHeader)) return false;
  const int64_t due = now_us() + 50000;
  std::thread([&] {
    if (read_up_to(fd, message, size_of(message))) dispatch(fd, message, serve);
  }).join();

  pollfd watched[] = {{listener, POLLIN, 0}, {fd, POLLIN, 0}};
  while (poll(watched, 2, 0) == 0) {
    if (now_us() >= due) return std::fputs("the timer has fired\n", stderr), true;
    // A sleep of this thread's own would move even a clock that is held.
    std::thread(usleep, 10000).join();
  }
  return true;
}

bool read_and_serve_in_new_thread(int fd) {
  bool is_open;
  std::thread([&] { is_open = read_and_serve(fd); }).join();
  return is_open;
}

// Handles one event. True if it is that `awaited` can be read.
bool react(int awaited) {
  std::set<int> watched = clients;
  watched.insert({listener, awaited < 0 ? listener : awaited});
  fd_set set;
  FD_ZERO(&set);
  for (int fd : watched) FD_SET(fd, &set);
  if (select(*watched.rbegin() + 1, &set, nullptr, nullptr, nullptr) <= 0) return false;

  int fd = 0;
  while (!FD_ISSET(fd, &set)) ++fd;
  if (fd == awaited) return true;
  // `ORB::run(timeout)` takes each event's duration off the time that is left.
  const bool counts_down = habit == "countdown" || habit == "pool";
  const int64_t before = counts_down ? now_us() : 0;
  const auto handle = habit == "pool" ? hand_over : habit == "threads" ? read_and_serve_in_new_thread : read_and_serve;
  if (fd == listener) clients.insert(check(accept(listener, nullptr, nullptr), "accept"));
  else if (!handle(fd)) clients.erase(fd), close(fd);
  if (counts_down) steps_back += now_us() < before;
  return false;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc < 3) return std::fprintf(stderr, "usage: %s PORT simple|countdown|pool|naps|threads [PEER_PORT]\n", argv[0]), 2;
  habit = argv[2];
  peer = argc > 3 ? argv[3] : "";
  std::signal(SIGPIPE, SIG_IGN);
  listener = listen_on(std::atoi(argv[1]));
  for (;;) react();
}

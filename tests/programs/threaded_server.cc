// A counter with a thread for each connection, which does what omniORB cannot be made to do.
//
//   --peer PORT|PATH        whom `tell_peer` calls; `tell_subscriber` calls that port at an address of 127.0.0.0/8
//   --registry PORT         calls `register` there at start-up and exits if that fails; `unregister` when it ends
//   --effect KIND TARGET    what each `add` does besides; see `cause`
//
// It is another version of itself if the file "new-version" or "no-object" exists when it starts. If the file
// "lifetime" does, it ends by itself that many milliseconds after its first request, whichever that is.

#include <fcntl.h>
#include <poll.h>
#include <semaphore.h>

#include <atomic>
#include <csignal>
#include <fstream>
#include <thread>
#include <vector>

#include "bare_giop.h"

namespace {

const uint32_t kSendingContextRunTime = 6;

struct Effect {
  std::string kind, target;
};

std::string peer, registry;
std::vector<Effect> effects;
std::atomic<int64_t> total;
std::atomic<bool> is_warm;
sem_t jobs;
volatile std::sig_atomic_t is_ending;

std::atomic<int> requests;
int wake[2];

bool exists(const char* path) { return access(path, F_OK) == 0; }
const bool is_new_version = exists("new-version"), has_no_object = exists("no-object");

int64_t call(int fd, const char* operation, int64_t argument) {
  send_request(fd, 1, operation, argument);
  const int64_t result = read_result(fd);
  close(fd);
  return result;
}

void end() {
  is_ending = true;
  check(write(wake[1], "", 1), "write");
}

void end_after(int milliseconds) {
  while (requests == 0) usleep(1000);
  usleep(1000 * milliseconds);
  end();
}

// As an ORB with a connect time-out does.
int64_t reach_within(int milliseconds) {
  const sockaddr_in address = on_loopback(std::atoi(peer.c_str()));
  pollfd watched{check(socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), "socket"), POLLOUT, 0};
  const bool is_done = connect(watched.fd, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
  const int outcome = is_done ? 0 : errno != EINPROGRESS ? errno : poll(&watched, 1, milliseconds) ? 0 : -1;
  close(watched.fd);
  return outcome;
}

void write_line(int fd) {
  if (write(fd, "a line of text\n", 15) < 0) std::perror("write");
}

void cause(const Effect& effect) {
  const char* target = effect.target.c_str();
  if (effect.kind == "append") {
    FILE* file = std::fopen(target, "a");
    std::fputs("a line of text\n", file);
    std::fclose(file);
  } else if (effect.kind == "device") {
    const int fd = check(open(target, O_WRONLY | O_NOCTTY), "open");
    write_line(fd);
    close(fd);
  } else if (effect.kind == "descriptor") {
    write_line(std::atoi(target));
  } else if (effect.kind == "database") {
    const int fd = dial(target);
    write_line(fd);
    close(fd);
  } else if (effect.kind == "datagram") {
    const sockaddr_in address = on_loopback(std::atoi(target));
    const int fd = check(socket(AF_INET, SOCK_DGRAM, 0), "socket");
    sendto(fd, "hits:1|c", 8, 0, reinterpret_cast<const sockaddr*>(&address), sizeof address);
    close(fd);
  } else if (effect.kind == "worker") {
    sem_post(&jobs);
  } else {
    std::abort();
  }
}

void work(const std::string& sink) {
  for (;;)
    if (sem_wait(&jobs) == 0) call(dial(sink), "deliver", 0);
}

int64_t real_process_id() {
  char text[16] = {};
  check(readlink("/proc/self", text, sizeof text - 1), "readlink");
  return std::atoi(text);
}

struct Connection {
  // Java's ORB sends this context with a connection's first request only.
  std::string runtime;
  bool is_to_close = false;

  void serve(const Request& request) {
    auto is = [&](const char* operation) { return request.operation == operation; };
    ++requests;
    if (request.contexts.count(kSendingContextRunTime)) runtime = request.contexts.at(kSendingContextRunTime);
    if (request.response == kSyncWithServer) request.send_reply(0, "");

    if (has_no_object) {
      request.refuse("OBJECT_NOT_EXIST");
    } else if (is("add")) {
      for (const Effect& effect : effects) cause(effect);
      request.answer(total += request.argument());
    } else if (is("litter")) {
      cause({"append", "litter.txt"});
      request.answer(0);
    } else if (is("total")) {
      request.answer(total);
    } else if (is("pass_gate")) {
      while (!exists("gate")) usleep(2000);
      request.answer(++total);
    } else if (is("bump")) {
      // An ORB that goes by its IDL answers no oneway, whatever the request asks for.
      ++total;
    } else if (is("add_when_warm")) {
      is_warm.exchange(true) ? request.answer(total += request.argument()) : request.refuse("TRANSIENT");
    } else if (is("get_version")) {
      request.reply(pack(int32_t(1), int32_t(is_new_version ? 0x30303 : 0x20202)));
    } else if (is("real_process_id")) {
      request.answer(real_process_id());
    } else if (is("tell_peer")) {
      request.answer(call(dial(peer), "tell", request.argument()));
    } else if (is("tell_subscriber")) {
      request.answer(call(dial(peer, request.argument()), "tell", request.argument()));
    } else if (is("reach_peer")) {
      request.answer(reach_within(request.argument()));
    } else if (is("quit")) {
      request.answer(0);
      end();
    } else if (is("runtime")) {
      request.reply(pack_octets(runtime));
    } else if (is("fclose")) {
      request.answer(0);
      is_to_close = true;
    } else if (is("get_state")) {
      request.reply(pack_octets(pack(total.load())));
    } else if (is("set_state")) {
      total = Reader{Reader{request.body, 0}.octets(), 0}.get<int64_t>();
      request.reply("");
    } else {
      request.refuse("BAD_OPERATION");
    }
  }
};

void converse(int fd) {
  Connection connection;
  for (std::string message; !connection.is_to_close && !(message = read_message(fd)).empty();)
    dispatch(fd, message, [&](const Request& request) { connection.serve(request); });
  connection.is_to_close ? std::fclose(fdopen(fd, "r+")) : close(fd);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc < 2) return std::fprintf(stderr, "usage: %s PORT [OPTION]...\n", argv[0]), 2;
  for (int i = 2; i + 1 < argc; i += 2) {
    const std::string option = argv[i];
    if (option == "--peer") peer = argv[i + 1];
    else if (option == "--registry") registry = argv[i + 1];
    else if (option == "--effect" && i + 2 < argc) effects.push_back({argv[i + 1], argv[i + 2]}), ++i;
    else return std::fprintf(stderr, "unknown option %s\n", argv[i]), 2;
  }

  // SIGTERM is handled only while the main thread waits for a connection.
  sigset_t sigterm, while_waiting;
  sigemptyset(&sigterm);
  sigaddset(&sigterm, SIGTERM);
  sigprocmask(SIG_BLOCK, &sigterm, &while_waiting);
  std::signal(SIGTERM, [](int) { is_ending = true; });
  std::signal(SIGPIPE, SIG_IGN);

  sem_init(&jobs, 0, 0);
  for (const Effect& effect : effects)
    if (effect.kind == "worker") std::thread(work, effect.target).detach();
  if (!registry.empty() && call(dial(registry), "register", 0) < 0) return std::fputs("not registered\n", stderr), 1;
  check(pipe(wake), "pipe");
  if (int lifetime; std::ifstream("lifetime") >> lifetime) std::thread(end_after, lifetime).detach();
  pollfd watched[] = {{listen_on(std::atoi(argv[1])), POLLIN, 0}, {wake[0], POLLIN, 0}};
  while (!is_ending) {
    const bool has_client = ppoll(watched, 2, nullptr, &while_waiting) > 0 && watched[0].revents;
    const int client = has_client ? accept(watched[0].fd, nullptr, nullptr) : -1;
    if (client >= 0) std::thread(converse, client).detach();
  }
  if (!registry.empty()) call(dial(registry), "unregister", 0);
  // Other threads may still use what `exit` would destroy.
  _exit(0);
}

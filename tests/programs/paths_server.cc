// A server that renames and removes files. Its second argument is a folder of its own, and "shelf" must exist.

#include <fcntl.h>

#include "bare_giop.h"

namespace {
thread_local int64_t allocations;
}

extern "C" {
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void*, size_t);
void* malloc(size_t size) { return ++allocations, __libc_malloc(size); }
void* calloc(size_t count, size_t size) { return ++allocations, __libc_calloc(count, size); }
void* realloc(void* old, size_t size) { return ++allocations, __libc_realloc(old, size); }
}

namespace {

const sockaddr_un kSocket{AF_UNIX, "own.socket"};
std::string draft;

// Makes calls that a signal handler may make.
int64_t count_allocations() {
  const std::string status = "/proc/" + std::to_string(getpid()) + "/status";
  close(check(creat(draft.c_str(), 0600), "creat"));
  const int64_t before = allocations;
  check(unlink("./own.socket"), "unlink");
  check(rename(draft.c_str(), "shelf/report"), "rename");
  check(access(status.c_str(), R_OK), "access");
  return allocations - before;
}

void serve(const Request& request) {
  auto is = [&](const char* operation) { return request.operation == operation; };
  if (is("count_allocations")) return request.answer(count_allocations());
  is("rename_link") ? check(symlink("/dev/null", draft.c_str()), "symlink") : close(creat(draft.c_str(), 0600));
  if (is("renameat")) request.answer(renameat(AT_FDCWD, draft.c_str(), open("shelf", O_PATH), "report"));
  else request.answer(rename(draft.c_str(), "./shelf/../shelf//report"));
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return std::fprintf(stderr, "usage: %s PORT FOLDER\n", argv[0]), 2;
  draft = argv[2] + std::string("/draft");
  const int listener = listen_on(std::atoi(argv[1])), own = check(socket(AF_UNIX, SOCK_STREAM, 0), "socket");
  check(bind(own, reinterpret_cast<const sockaddr*>(&kSocket), sizeof kSocket), "bind");
  check(listen(own, 16), "listen");
  serve_for_ever(listener, serve);
}

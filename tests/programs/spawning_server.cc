// A server whose operations are named after the ways in which they run `expr 1 + 2 + 3 + 4`.
// Each returns the exit status, which is 0 only if all the words have arrived.

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>

#include "bare_giop.h"

#define WORDS "expr", "1", "+", "2", "+", "3", "+", "4", "=", "10", nullptr

namespace {

const char* const kPath = "/usr/bin/expr";
const char* const kWords[] = {WORDS};
char* const* const words = const_cast<char* const*>(kWords);

[[noreturn]] void exec(const std::string& way) {
  // As Python does, and many others.
  closefrom(3);
  if (way == "execv") execv("/nowhere/missing", words), execv(kPath, words);
  if (way == "execvp") execvp("expr", words);
  if (way == "execve") execve(kPath, words, environ);
  if (way == "execvpe") execvpe("expr", words, environ);
  if (way == "fexecve") fexecve(open(kPath, O_RDONLY), words, environ);
  if (way == "execl") execl(kPath, WORDS);
  if (way == "execlp") execlp("expr", WORDS);
  if (way == "execle") execle(kPath, WORDS, environ);
  if (way == "shell") execl("/bin/sh", "sh", "-c", "expr 10 = 10", nullptr);
  _exit(127);
}

int run(const std::string& way) {
  pid_t child = -1;
  if (way == "system") return std::system("expr 10 = 10");
  if (way == "posix_spawn") {
    posix_spawn(&child, kPath, nullptr, nullptr, words, environ);
  } else if (way == "posix_spawnp") {
    posix_spawnp(&child, "expr", nullptr, nullptr, words, environ);
  } else if (way == "vfork") {
    if ((child = vfork()) == 0) execv(kPath, words), _exit(127);
  } else if ((child = fork()) == 0) {
    exec(way);
  }
  int status = -1;
  waitpid(child, &status, 0);
  return status;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 2) return std::fprintf(stderr, "usage: %s PORT\n", argv[0]), 2;
  serve_for_ever(listen_on(std::atoi(argv[1])), [](const Request& request) { request.answer(run(request.operation)); });
}

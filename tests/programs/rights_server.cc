// A server that gives up rights, before it listens or after. `add` keeps a total.
//
//   setuid    becomes the user 65534
//   chroot    changes its root to the folder "jail"
//   same      calls `setuid` for the user that it is

#include "bare_giop.h"

namespace {

int64_t total;

void give_up_rights(const std::string& how) {
  if (how == "chroot") check(chroot("jail"), "chroot"), check(chdir("/"), "chdir");
  else check(setuid(how == "same" ? getuid() : 65534), "setuid");
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 4) return std::fprintf(stderr, "usage: %s PORT setuid|chroot|same before|after\n", argv[0]), 2;
  const bool is_early = argv[3] == std::string("before");
  if (is_early) give_up_rights(argv[2]);
  const int listener = listen_on(std::atoi(argv[1]));
  if (!is_early) give_up_rights(argv[2]);
  serve_for_ever(listener, [](const Request& request) { request.answer(total += request.argument()); });
}

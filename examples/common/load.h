// The `load` command of the example clients: repeat a round of calls, and keep the books.
#pragma once

#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstring>
#include <thread>

#include "program.h"

inline void expect_equal(const std::string& what, long long found, long long expected) {
  if (found != expected)
    throw std::runtime_error(what + " is " + std::to_string(found) + " instead of " + std::to_string(expected));
}

class Load {
 public:
  ~Load() {
    if (history_) std::fclose(history_);
  }

  // Reads the option at args[i], and moves i to its value.
  void read_option(const Arguments& args, size_t& i) {
    if (args[i] == "--calls") {
      rounds_ = to_number(option_value(args, i));
    } else if (args[i] == "--rate") {
      rate_ = to_number(option_value(args, i), 1);
    } else if (args[i] == "--history") {
      history_ = std::fopen(option_value(args, i).c_str(), "w");
      if (!history_) throw std::runtime_error("cannot write " + args[i] + ": " + std::strerror(errno));
    } else {
      throw Usage("unknown option " + args[i]);
    }
  }

  // Makes one call, and remembers the longest wait.
  template <class Call>
  auto timed(Call call) {
    auto start = Clock::now();
    auto result = call();
    longest_ = std::max(longest_, Clock::now() - start);
    return result;
  }

  // Notes a total that other clients raise too, and that so can only be checked to grow.
  void saw_shared(long long total) {
    if (saw_shared_ && total <= shared_)
      throw std::runtime_error("the shared total went from " + std::to_string(shared_) + " to " +
                               std::to_string(total));
    saw_shared_ = true;
    shared_ = total;
    if (history_) std::fprintf(history_, "%lld\n", total);
  }

  // Calls round(1), round(2) and so on: as often as --calls says, or else until standard input closes.
  template <class Round>
  void run(Round round) {
    using namespace std::chrono;
    if (rounds_ < 0) std::thread(await_end_of_input).detach();
    auto start = Clock::now(), report = start;
    long long done = 0;
    while (done != rounds_ && !input_closed_) {
      if (rate_) std::this_thread::sleep_until(start + duration<double>(double(done) / rate_));
      round(++done);
      if (auto now = Clock::now(); now >= report) {
        std::printf("calls=%lld\n", done);
        std::fflush(stdout);
        report = now + milliseconds(50);
      }
    }
    if (history_ && (std::fflush(history_) != 0 || std::ferror(history_)))
      throw std::runtime_error(std::string("cannot write the history: ") + std::strerror(errno));
    std::printf("done calls=%lld longest_us=%lld\n", done, (long long)duration_cast<microseconds>(longest_).count());
    std::fflush(stdout);
  }

 private:
  using Clock = std::chrono::steady_clock;

  static void await_end_of_input() {
    char ignored[256];
    ssize_t count;
    do count = read(STDIN_FILENO, ignored, sizeof ignored);
    while (count > 0 || (count < 0 && errno == EINTR));
    input_closed_ = true;
  }

  static inline std::atomic<bool> input_closed_{false};
  long long rounds_ = -1;
  long long rate_ = 0;
  FILE* history_ = nullptr;
  bool saw_shared_ = false;
  long long shared_ = 0;
  Clock::duration longest_{};
};

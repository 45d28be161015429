// Measures round trips to the echo server. Prints `ready` once warmed up, then one line of JSON.

#include <omniORB4/omniConnectionMgmt.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstring>
#include <future>
#include <numeric>
#include <thread>

#include "descriptors.h"
#include "echo.hh"
#include "program.h"

namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

const char kUsage[] = R"(ADDRESS --bytes N (--calls N | --seconds S) [--threads T] [--warmup N] [--rate R]
ADDRESS is an IOR or corbaloc::HOST:PORT/Echo. Each thread has a connection of its own.
--calls, --warmup (default 1000) and --rate (calls a second) count all threads together.)";

struct Options {
  std::string address;
  long long bytes = -1, calls = 0, threads = 1, warmup = 1000;
  double seconds = 0, rate = 0;

  // One thread's part of a total.
  long long share(long long total, int thread) const { return total / threads + (thread < total % threads); }
};

double to_positive(const std::string& text) {
  char* end;
  double value = std::strtod(text.c_str(), &end);
  if (*end || !(value > 0 && value < 1e9)) throw Usage("'" + text + "' is not a positive number below 1e9");
  return value;
}

Options read_options(const Arguments& args) {
  Options options;
  if (args.empty()) throw Usage("an address is needed");
  options.address = args[0];
  for (size_t i = 1; i < args.size(); ++i) {
    if (args[i] == "--bytes") options.bytes = to_number(option_value(args, i), 0, 1000000000);
    else if (args[i] == "--calls") options.calls = to_number(option_value(args, i), 1);
    else if (args[i] == "--seconds") options.seconds = to_positive(option_value(args, i));
    else if (args[i] == "--threads") options.threads = to_number(option_value(args, i), 1, 1000);
    else if (args[i] == "--warmup") options.warmup = to_number(option_value(args, i));
    else if (args[i] == "--rate") options.rate = to_positive(option_value(args, i));
    else throw Usage("unknown option " + args[i]);
  }
  if (options.bytes < 0) throw Usage("--bytes is needed");
  if ((options.calls > 0) == (options.seconds > 0)) throw Usage("exactly one of --calls and --seconds is needed");
  return options;
}

class Caller {
 public:
  Caller(CORBA::Object_ptr server, const Bench::Payload& payload, int index) : payload_(payload), index_(index) {
    // Otherwise omniORB would share a few pooled connections among all threads.
    CORBA::Object_var own = omniConnectionMgmt::makeRestrictedReference(server, index + 1, 1, 1, false, false, false);
    echoer_ = Bench::Echoer::_unchecked_narrow(own);
  }

  // Returns the round trip in microseconds.
  float call() {
    auto start = Clock::now();
    Bench::Payload_var reply = echoer_->echo(payload_);
    std::chrono::duration<float, std::micro> elapsed = Clock::now() - start;
    const CORBA::Octet* sent = payload_.get_buffer();
    if (reply->length() != payload_.length() || !std::equal(sent, sent + payload_.length(), reply->get_buffer()))
      throw std::runtime_error("the echo differs from what was sent");
    return elapsed.count();
  }

  std::vector<float> measure(const Options& options, Clock::time_point start) {
    std::vector<float> round_trips;
    const auto end = start + Seconds(options.seconds);
    for (long long done = 0; options.calls ? done < options.share(options.calls, index_) : Clock::now() < end; ++done) {
      if (options.rate) {
        auto due = start + Seconds((done * options.threads + index_) / options.rate);
        if (!options.calls && due >= end) break;
        std::this_thread::sleep_until(due);
      }
      round_trips.push_back(call());
    }
    return round_trips;
  }

 private:
  const Bench::Payload& payload_;
  int index_;
  Bench::Echoer_var echoer_;
};

double cpu_microseconds() {
  timespec time;
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
  return time.tv_sec * 1e6 + time.tv_nsec / 1e3;
}

void report(std::vector<float>& round_trips, double seconds, double cpu_us) {
  if (round_trips.empty()) throw std::runtime_error("no call was made; raise --seconds");
  std::sort(round_trips.begin(), round_trips.end());
  const size_t calls = round_trips.size();
  auto quantile = [&](double q) { return round_trips[size_t(std::ceil(q * calls)) - 1]; };
  std::printf(R"({"calls": %zu, "seconds": %.6f, "mean_us": %.3f, "p50_us": %.3f, "p99_us": %.3f, )"
              R"("max_us": %.3f, "cpu_us": %.0f})" "\n",
              calls, seconds, std::accumulate(round_trips.begin(), round_trips.end(), 0.0) / calls, quantile(0.5),
              quantile(0.99), round_trips.back(), cpu_us);
  std::fflush(stdout);
}

void run(CORBA::ORB_ptr orb, const Arguments& args) {
  const Options options = read_options(args);
  Bench::Payload payload;
  payload.length(options.bytes);
  std::iota(payload.get_buffer(), payload.get_buffer() + options.bytes, CORBA::Octet(0));

  // Connections open one by one, so that they cannot overflow the server's backlog.
  CORBA::Object_var server = orb->string_to_object(options.address.c_str());
  std::vector<Caller> callers;
  for (int i = 0; i < options.threads; ++i) {
    Caller& caller = callers.emplace_back(server, payload, i);
    for (long long left = std::max(1LL, options.share(options.warmup, i)); left > 0; --left) caller.call();
  }

  // Declared before the promise: if starting a thread fails, the broken promise frees those that wait.
  std::vector<std::future<std::vector<float>>> results;
  std::promise<Clock::time_point> go;
  std::shared_future<Clock::time_point> started = go.get_future();
  for (Caller& caller : callers)
    results.push_back(std::async(std::launch::async, [&, started] { return caller.measure(options, started.get()); }));

  std::puts("ready");
  std::fflush(stdout);
  const double cpu_before = cpu_microseconds();
  const auto start = Clock::now();
  go.set_value(start);
  for (auto& result : results) result.wait();
  const double seconds = Seconds(Clock::now() - start).count(), cpu_us = cpu_microseconds() - cpu_before;

  std::vector<float> round_trips;
  for (auto& result : results) {
    std::vector<float> part = result.get();
    round_trips.insert(round_trips.end(), part.begin(), part.end());
  }
  report(round_trips, seconds, cpu_us);
}

}  // namespace

int main(int argc, char** argv) {
  raise_descriptor_limit();
  omniConnectionMgmt::init();
  return run_program(argc, argv, kUsage, run);
}

// A counter with the habits, and on demand the faults, of real servers.
//
// A fault is on while the file faults/NAME.PID or faults/NAME.all exists. Each checkpoint operation, and each wait
// at the gate, adds its name to the file "trace".

#include <arpa/inet.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/time.h>
#include <unistd.h>

#include <chrono>
#include <condition_variable>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <future>
#include <omniORB4/Naming.hh>
#include <thread>

#include "bidirectional.h"
#include "counter.hh"

namespace {

using Number = CORBA::LongLong;
using Lock = std::unique_lock<std::mutex>;
using std::chrono::milliseconds;

const char kText[] = "Z\xc3\xbcrich";
const wchar_t kWideText[] = L"\u0141\u00f3d\u017a";

std::string real_pid() { return std::filesystem::read_symlink("/proc/self"); }

bool exists(const std::string& path) { return access(path.c_str(), F_OK) == 0; }

bool has_fault(const std::string& name) {
  static const std::string pid = real_pid();
  return exists("faults/" + name + "." + pid) || exists("faults/" + name + ".all");
}

void hang_on(const std::string& fault) {
  while (has_fault(fault)) std::this_thread::sleep_for(milliseconds(5));
}

void trace(const std::string& line) { std::ofstream("trace", std::ios::app) << line + "\n"; }

template <class Call>
Number or_minus_one(Call call) {
  try {
    return call();
  } catch (const CORBA::SystemException&) {
    return -1;
  }
}

class CounterServant : public POA_Testing::Counter {
 public:
  CORBA::ORB_ptr orb;
  Testing::Counter_var next, transient;

  Number add(Number amount) override {
    hang_on("deadlock");
    // Each replica keeps the speed that it had at its first call.
    static const milliseconds delay(has_fault("slow") + has_fault("slower"));
    std::this_thread::sleep_for(delay);
    Lock lock(mutex_);
    total_ += amount + (has_fault("wrong") ? 1000000 : 0);
    changed_.notify_all();
    return total_;
  }

  Number total() override {
    Lock lock(mutex_);
    return total_;
  }

  void bump() override { add(1); }

  Number nap(Number time) override {
    std::this_thread::sleep_for(milliseconds(time));
    return add(1);
  }

  Number pass_gate() override {
    trace("pass_gate");
    while (!exists("gate")) std::this_thread::sleep_for(milliseconds(2));
    return add(1);
  }

  void append(Number digit) override {
    // Earlier digits wait longer, so that calls which overlap end in the wrong order.
    std::this_thread::sleep_for(milliseconds(5 * (10 - digit)));
    Lock lock(mutex_);
    total_ = total_ * 10 + digit;
  }

  Number await_total(Number least) override {
    trace("await_total");
    Lock lock(mutex_);
    changed_.wait(lock, [&] { return total_ >= least; });
    return least;
  }

  Number process_id() override { return getpid(); }
  Number real_process_id() override { return std::stoll(real_pid()); }
  Number signal_self() override { return kill(getpid(), 0) == 0 ? 0 : errno; }

  Number clock() override {
    timeval now;
    gettimeofday(&now, nullptr);
    return now.tv_sec * 1000000LL + now.tv_usec;
  }

  Number random_number() override {
    Number number;
    if (getrandom(&number, sizeof number, 0) != sizeof number) throw CORBA::NO_RESOURCES();
    return number;
  }

  Number remember() override {
    Lock lock(mutex_);
    return total_ = process_id() ^ clock() ^ random_number();
  }

  Number timed_wait(Number time) override {
    const Number start = clock();
    Lock lock(mutex_);
    changed_.wait_until(lock, std::chrono::system_clock::now() + milliseconds(time), [] { return false; });
    return (clock() - start) / 1000;
  }

  Number await_job(Number time) override {
    const auto deadline = std::chrono::system_clock::now() + milliseconds(time);
    auto job = std::async(std::launch::async, [] { std::this_thread::sleep_for(milliseconds(30)); });
    return job.wait_until(deadline) != std::future_status::timeout;
  }

  void shutdown() override { orb->shutdown(false); }

  Number crash() override {
    add(1000);
    const rlimit no_core{0, 0};
    setrlimit(RLIMIT_CORE, &no_core);
    return std::raise(SIGSEGV);
  }

  Number leak(Number bytes) override {
    leaked_.emplace_back(bytes, 'x');
    return bytes;
  }

  FT::State* blob(Number bytes) override {
    auto* blob = new FT::State;
    blob->length(bytes);
    std::memset(blob->get_buffer(), 'b', bytes);
    return blob;
  }

  Number misbehave(Number port) override {
    std::ofstream("shared-journal.txt", std::ios::app) << "a line\n";
    const sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
    const std::string line = "this is no GIOP message\n";
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    bool sent = connect(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0 &&
                send(fd, line.data(), line.size(), MSG_NOSIGNAL) > 0;
    close(fd);
    return sent;
  }

  Number relay(Number amount) override {
    add(amount);
    return relay_by_gate ? next->pass_gate() : relay_on ? next->relay(amount) : next->add(amount);
  }

  Number forward(Number amount) override {
    if (CORBA::is_nil(next)) return add(amount);
    throw omniORB::LOCATION_FORWARD(CORBA::Object::_duplicate(next), false);
  }

  Number call_back(Testing::Adder_ptr peer, Number amount) override {
    add(amount);
    return peer->add(amount);
  }

  Number bump_next() override {
    return or_minus_one([&] { return next->bump(), 0; });
  }

  Number total_of_next() override {
    return or_minus_one([&] { return next->total(); });
  }

  Number send_text() override {
    return or_minus_one([&] { return next->check_text(kText); });
  }

  Number send_wide_text() override {
    return or_minus_one([&] { return next->check_wide_text(kWideText); });
  }

  Number be_called_back(Number amount) override {
    return or_minus_one([&] { return next->call_back(transient, amount); });
  }

  Number check_text(const char* text) override { return std::string(text) == kText; }
  Number check_wide_text(const CORBA::WChar* text) override { return std::wstring(text) == kWideText; }

  Testing::Counter_ptr twin() override { return Testing::Counter::_duplicate(transient); }

  FT::State* get_state() override {
    if (has_fault("get_state_raises")) throw FT::NoStateAvailable();
    hang_on("get_state_hangs");
    return save("get_state", 0);
  }

  FT::State* get_update() override { return save("get_update", saved_); }

  void set_state(const FT::State& state) override {
    if (has_fault("set_state_raises")) throw FT::InvalidState();
    if (has_fault("set_state_is_slow")) std::this_thread::sleep_for(milliseconds(700));
    load("set_state", state, 0);
  }

  void set_update(const FT::State& update) override { load("set_update", update, total()); }

  CORBA::Boolean is_alive() override { return !has_fault("sick"); }

  bool relay_on = false, relay_by_gate = false;

 private:
  // An update is a difference, so one that is lost or applied twice shows in the total.
  FT::State* save(const char* operation, Number base) {
    trace(operation);
    Lock lock(mutex_);
    const Number difference = total_ - base;
    FT::State* state = blob(sizeof difference);
    std::memcpy(state->get_buffer(), &difference, sizeof difference);
    saved_ = total_;
    return state;
  }

  void load(const char* operation, const FT::State& state, Number base) {
    trace(operation);
    Number difference;
    if (state.length() != sizeof difference) throw FT::InvalidState();
    std::memcpy(&difference, state.get_buffer(), sizeof difference);
    Lock lock(mutex_);
    saved_ = total_ = base + difference;
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  Number total_ = 0, saved_ = 0;
  std::vector<std::string> leaked_;
};

// `bind` raises if the name is taken, so a second call would end the server.
void register_as(CORBA::ORB_ptr orb, const std::string& id, CORBA::Object_ptr object) {
  CORBA::Object_var names = orb->resolve_initial_references("NameService");
  CosNaming::Name name;
  name.length(1);
  name[0].id = id.c_str();
  CosNaming::NamingContext_var(CosNaming::NamingContext::_narrow(names))->bind(name, object);
}

sigset_t only_sigterm() {
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, SIGTERM);
  return set;
}

// While the server tidies up, its ORB still takes requests and answers them with OBJECT_NOT_EXIST.
void end_politely(CORBA::ORB_ptr orb) {
  const sigset_t set = only_sigterm();
  int signal;
  sigwait(&set, &signal);
  PortableServer::ObjectId_var id = PortableServer::string_to_ObjectId("Counter");
  PortableServer::POA_var(initial_poa(orb, "omniINSPOA"))->deactivate_object(id);
  std::this_thread::sleep_for(milliseconds(200));
  orb->shutdown(false);
}

void run(CORBA::ORB_ptr orb, const Arguments& args) {
  auto* counter = new CounterServant;
  counter->orb = orb;
  CORBA::Object_var transient = activate_bidirectional(orb, counter);
  counter->transient = Testing::Counter::_narrow(transient);
  std::string ior_file;
  for (size_t i = 0; i < args.size(); ++i) {
    if (args[i] == "--next") {
      CORBA::Object_var next = orb->string_to_object(option_value(args, i).c_str());
      counter->next = Testing::Counter::_unchecked_narrow(next);
    } else if (args[i] == "--relay-on") {
      counter->relay_on = true;
    } else if (args[i] == "--relay-by-gate") {
      counter->relay_by_gate = true;
    } else if (args[i] == "--register") {
      register_as(orb, option_value(args, i), transient);
    } else if (args[i] == "--pid-file") {
      std::ofstream(option_value(args, i)) << getpid() << "\n";
    } else if (args[i] == "--ior-file") {
      ior_file = option_value(args, i);
    } else if (args[i] == "--polite") {
      std::thread(end_politely, orb).detach();
    } else if (args[i] != "--daemon") {
      throw Usage("unknown option " + args[i]);
    }
  }
  serve(orb, "Counter", counter, ior_file);
}

void daemonise() {
  if (fork() > 0) _exit(0);
  setsid();
  if (fork() > 0) _exit(0);
  closefrom(3);
}

}  // namespace

int main(int argc, char** argv) {
  const sigset_t sigterm = only_sigterm();
  for (int i = 1; i < argc; ++i) {
    if (std::strcmp(argv[i], "--daemon") == 0) daemonise();
    // Before the ORB starts its threads, which inherit the mask.
    if (std::strcmp(argv[i], "--polite") == 0) sigprocmask(SIG_BLOCK, &sigterm, nullptr);
  }
  return run_program(argc, argv,
                     "[--next ADDRESS [--relay-on | --relay-by-gate]] [--register NAME] [--daemon] [--pid-file FILE] "
                     "[--ior-file FILE] [--polite] [-ORBoption VALUE]...",
                     run);
}

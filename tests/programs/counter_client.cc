// A client of the counter.

#include <fstream>

#include "bidirectional.h"
#include "counter.hh"
#include "load.h"

namespace {

const char kUsage[] = R"(ADDRESS COMMAND [-ORBoption VALUE]...
  add N | relay N | forward N | blob BYTES | misbehave PORT | total | real_process_id
                   make that call and print its result
  bump N           send N oneways, then print the total
  bump_back N      be called back, send N oneways before replying, then print the total
  twin             print the transient IOR
  impatient        time out in pass_gate, open the gate, then add 10 and print the total
  load NAME [--relay | --call-back] [--calls N] [--rate R] [--history FILE]
                   add 1, N times or else until standard input closes)";

class Peer : public POA_Testing::Adder {
 public:
  CORBA::LongLong add(CORBA::LongLong amount) override { return total_ += amount; }
  CORBA::LongLong total() override { return total_; }
  void bump() override { ++total_; }

 private:
  std::atomic<long long> total_{0};
};

class Bumper : public Peer {
 public:
  explicit Bumper(Testing::Counter_ptr counter) : counter_(counter) {}
  CORBA::LongLong add(CORBA::LongLong times) override {
    while (times-- > 0) counter_->bump();
    return 0;
  }

 private:
  Testing::Counter_ptr counter_;
};

long long bump_back(CORBA::ORB_ptr orb, Testing::Counter_ptr counter, long long times) {
  Testing::Counter_var twin = counter->twin();
  CORBA::Object_var bumper = activate_bidirectional(orb, new Bumper(twin));
  twin->call_back(Testing::Adder_var(Testing::Adder::_narrow(bumper)), times);
  return twin->total();
}

void run_load(CORBA::ORB_ptr orb, Testing::Counter_ptr counter, const Arguments& options) {
  Load load;
  bool relay = false, call_back = false;
  for (size_t i = 0; i < options.size(); ++i) {
    if (options[i] == "--relay") relay = true;
    else if (options[i] == "--call-back") call_back = true;
    else load.read_option(options, i);
  }
  if (!call_back) return load.run([&](long long) { load.saw_shared(relay ? counter->relay(1) : counter->add(1)); });

  auto* peer = new Peer;
  Testing::Adder_var reference = Testing::Adder::_narrow(CORBA::Object_var(activate_bidirectional(orb, peer)));
  Testing::Counter_var twin = counter->twin();
  load.run([&](long long round) {
    expect_equal("the result of the callback", twin->call_back(reference, 1), round);
    expect_equal("the number of callbacks", peer->total(), round);
  });
}

long long call_again_after_time_out(Testing::Counter_ptr counter) {
  omniORB::setClientCallTimeout(counter, 500);
  try {
    counter->pass_gate();
    throw std::runtime_error("the call passed a closed gate");
  } catch (const CORBA::TRANSIENT&) {
  } catch (const CORBA::TIMEOUT&) {
  }
  omniORB::setClientCallTimeout(counter, 0);
  std::ofstream("gate").close();
  return counter->add(10);
}

long long bump(Testing::Counter_ptr counter, long long times) {
  while (times-- > 0) counter->bump();
  return counter->total();
}

void run(CORBA::ORB_ptr orb, const Arguments& args) {
  if (args.size() < 2) throw Usage("an address and a command are needed");
  auto is = [&](const char* command, size_t operands) { return args[1] == command && args.size() == 2 + operands; };
  auto print = [](long long number) { std::printf("%lld\n", number); };
  CORBA::Object_var object = orb->string_to_object(args[0].c_str());
  Testing::Counter_var counter = Testing::Counter::_unchecked_narrow(object);

  if (is("add", 1)) print(counter->add(to_number(args[2])));
  else if (is("relay", 1)) print(counter->relay(to_number(args[2])));
  else if (is("forward", 1)) print(counter->forward(to_number(args[2])));
  else if (is("blob", 1)) print(FT::State_var(counter->blob(to_number(args[2])))->length());
  else if (is("misbehave", 1)) print(counter->misbehave(to_number(args[2])));
  else if (is("bump", 1)) print(bump(counter, to_number(args[2])));
  else if (is("bump_back", 1)) print(bump_back(orb, counter, to_number(args[2])));
  else if (is("total", 0)) print(counter->total());
  else if (is("real_process_id", 0)) print(counter->real_process_id());
  else if (is("twin", 0)) std::puts(CORBA::String_var(orb->object_to_string(Testing::Counter_var(counter->twin()))));
  else if (is("impatient", 0)) print(call_again_after_time_out(counter));
  else if (args[1] == "load" && args.size() >= 3) run_load(orb, counter, Arguments(args.begin() + 3, args.end()));
  else throw Usage("'" + args[1] + "' is no command, or has the wrong number of arguments");
}

}  // namespace

int main(int argc, char** argv) { return run_program(argc, argv, kUsage, run); }

// Returns what it is sent, and counts the calls.

#include <atomic>

#include "descriptors.h"
#include "echo.hh"
#include "server.h"

namespace {

class EchoServant : public POA_Bench::Echoer {
 public:
  Bench::Payload* echo(const Bench::Payload& data) override {
    ++calls_;
    return new Bench::Payload(data);
  }

  CORBA::ULongLong calls() override { return calls_; }

  FT::State* get_state() override {
    CORBA::ULongLong calls = calls_;
    FT::State_var state = new FT::State;
    state->length(sizeof calls);
    std::memcpy(state->get_buffer(), &calls, sizeof calls);
    return state._retn();
  }

  void set_state(const FT::State& state) override {
    CORBA::ULongLong calls;
    if (state.length() != sizeof calls) throw FT::InvalidState();
    std::memcpy(&calls, state.get_buffer(), sizeof calls);
    calls_ = calls;
  }

 private:
  std::atomic<CORBA::ULongLong> calls_{0};
};

void run(CORBA::ORB_ptr orb, const Arguments& args) {
  std::string folder = data_folder(args);
  serve(orb, "Echo", new EchoServant, folder.empty() ? "" : folder + "/echo.ior");
}

}  // namespace

int main(int argc, char** argv) {
  raise_descriptor_limit();
  return run_program(argc, argv, "[--data DIR] [-ORBoption VALUE]...", run);
}

// A bank whose accounts are transient objects.

#include <mutex>

#include "ledger.h"
#include "server.h"

namespace {

// The ORB calls from many threads; this guards all state.
std::mutex mutex;
using Lock = std::lock_guard<std::mutex>;
Ledger ledger;

class AccountServant : public POA_Banking::Account {
 public:
  explicit AccountServant(const std::string& name) : name_(name) {}

  CORBA::WChar* owner() override {
    Lock lock(mutex);
    return CORBA::wstring_dup(record().owner.c_str());
  }

  void owner(const CORBA::WChar* owner) override {
    Lock lock(mutex);
    record();
    ledger.edit(name_).owner = owner;
  }

  Banking::Timestamp opened() override {
    Lock lock(mutex);
    return record().opened;
  }

  CORBA::ULongLong number() override {
    Lock lock(mutex);
    return record().number;
  }

  CORBA::WChar* letter(const CORBA::WChar* text) override {
    Lock lock(mutex);
    return CORBA::wstring_dup((record().owner + L": " + text).c_str());
  }

 private:
  // Loading a state can take an account away.
  const AccountRecord& record() const {
    auto found = ledger.accounts().find(name_);
    if (found == ledger.accounts().end()) throw CORBA::OBJECT_NOT_EXIST();
    return found->second;
  }

  const std::string name_;
};

class BankServant : public POA_Banking::Bank {
 public:
  explicit BankServant(PortableServer::POA_ptr accounts) : poa_(accounts) {}

  Banking::Account_ptr open(const char* name) override {
    Lock lock(mutex);
    ledger.edit(name);
    activate(name);
    PortableServer::ObjectId_var id = PortableServer::string_to_ObjectId(name);
    CORBA::Object_var account = poa_->id_to_reference(id);
    return Banking::Account::_narrow(account);
  }

  Banking::Money deposit(const char* name, Banking::Money amount) override {
    Lock lock(mutex);
    return ledger.deposit(name, amount);
  }

  Banking::Money balance(const char* name) override {
    Lock lock(mutex);
    return find(name).balance;
  }

  Banking::Statement* statement(const char* name) override {
    Lock lock(mutex);
    const AccountRecord& account = find(name);
    Banking::Statement_var statement = new Banking::Statement;
    statement->name = name;
    statement->opened = account.opened;
    statement->latest.length(account.latest.size());
    for (CORBA::ULong i = 0; i < account.latest.size(); ++i) statement->latest[i] = account.latest[i];
    statement->closing_balance = account.balance;
    return statement._retn();
  }

  void tick() override {
    Lock lock(mutex);
    ledger.tick();
  }

  CORBA::ULongLong ticks() override {
    Lock lock(mutex);
    return ledger.ticks();
  }

  Banking::Blob* echo(const Banking::Blob& data) override { return new Banking::Blob(data); }

  void set_ballast(CORBA::ULong bytes) override {
    Lock lock(mutex);
    ledger.set_ballast(bytes);
  }

  CORBA::ULongLong checksum() override {
    Lock lock(mutex);
    return ledger.ballast_checksum();
  }

  FT::State* get_state() override { return save(Ledger::Everything); }
  FT::State* get_update() override { return save(Ledger::Changes); }

  void set_state(const FT::State& state) override {
    if (!load(state, Ledger::Everything)) throw FT::InvalidState();
  }

  void set_update(const FT::State& update) override {
    if (!load(update, Ledger::Changes)) throw FT::InvalidUpdate();
  }

  CORBA::Boolean is_alive() override {
    // A deadlocked bank must not answer.
    Lock lock(mutex);
    return true;
  }

 private:
  static const AccountRecord& find(const char* name) {
    auto found = ledger.accounts().find(name);
    if (found == ledger.accounts().end()) throw Banking::NoSuchAccount(name);
    return found->second;
  }

  static FT::State* save(Ledger::Extent extent) {
    Lock lock(mutex);
    return ledger.save(extent);
  }

  bool load(const FT::State& state, Ledger::Extent extent) {
    Lock lock(mutex);
    if (!ledger.load(state, extent)) return false;
    for (const auto& account : ledger.accounts()) activate(account.first);
    return true;
  }

  // The name is the object id, so the references that clients hold fit an account that was loaded from a state.
  void activate(const std::string& name) {
    if (!active_.insert(name).second) return;
    PortableServer::Servant_var<AccountServant> servant = new AccountServant(name);
    PortableServer::ObjectId_var id = PortableServer::string_to_ObjectId(name.c_str());
    poa_->activate_object_with_id(id, servant);
  }

  PortableServer::POA_var poa_;
  std::set<std::string> active_;
};

void run(CORBA::ORB_ptr orb, const Arguments& args) {
  std::string folder = data_folder(args);
  PortableServer::POA_var root = initial_poa(orb, "RootPOA");
  PortableServer::POAManager_var manager = root->the_POAManager();
  CORBA::PolicyList policies;
  policies.length(1);
  policies[0] = root->create_id_assignment_policy(PortableServer::USER_ID);
  auto* bank = new BankServant(root->create_POA("accounts", manager, policies));
  manager->activate();
  serve(orb, "Bank", bank, folder.empty() ? "" : folder + "/bank.ior");
}

}  // namespace

int main(int argc, char** argv) { return run_program(argc, argv, "[--data DIR] [-ORBoption VALUE]...", run); }

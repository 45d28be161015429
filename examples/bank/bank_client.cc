// A client of the bank. Each command prints one line, and checks what it can.

#include <clocale>

#include "bank.hh"
#include "load.h"

namespace {

const char kUsage[] = R"(ADDRESS COMMAND [-ORBoption VALUE]...
ADDRESS is an IOR or corbaloc::HOST:PORT/Bank. Commands:
  open NAME        open an account and print its IOR
  describe IOR     print that account's owner, opening time and number
  deposit NAME N   print the new balance
  balance NAME
  statement NAME
  ticks N          send N oneways, then print the bank's count of them
  echo BYTES       send that many bytes and check that they come back
  ballast BYTES    add a blob to the bank's state and print its checksum
  checksum
  load NAME [--calls N] [--rate R] [--wide] [--statements] [--stateless] [--history FILE]
                   deposit 1 into NAME and into "shared", N times or else until standard input closes)";

std::wstring widen(const std::string& text) {
  std::wstring wide;
  for (unsigned char byte : text) wide += wchar_t(byte);
  return wide;
}

std::wstring owner_of(const std::string& name) { return widen(name) + L" \u00c5\u03a9\u20ac\u9280"; }

Banking::Account_ptr open_account(Banking::Bank_ptr bank, const std::string& name) {
  Banking::Account_var account = bank->open(name.c_str());
  account->owner(owner_of(name).c_str());
  return account._retn();
}

void print_account(CORBA::ORB_ptr orb, const std::string& ior) {
  Banking::Account_var account = resolve<Banking::Account>(orb, ior);
  CORBA::WString_var owner = account->owner();
  Banking::Timestamp opened = account->opened();
  unsigned long long number = account->number();
  std::setlocale(LC_CTYPE, "C.UTF-8");
  std::printf("owner=%ls opened=%lld.%06d number=%llu\n", owner.in(), (long long)opened.seconds,
              int(opened.microseconds), number);
}

void print_statement(const Banking::Statement& statement) {
  std::printf("name=%s balance=%lld latest=", statement.name.in(), (long long)statement.closing_balance);
  for (CORBA::ULong i = 0; i < statement.latest.length(); ++i)
    std::printf("%s%+lld", i ? "," : "", (long long)statement.latest[i].amount);
  std::printf("\n");
}

// Each seed gives other bytes, so that the reply to another call cannot pass for this one's.
CORBA::ULong check_echo(Banking::Bank_ptr bank, CORBA::ULong size, unsigned long long seed) {
  Banking::Blob sent;
  sent.length(size);
  CORBA::Octet* bytes = sent.get_buffer();
  for (CORBA::ULong i = 0; i < size; ++i) bytes[i] = (seed >> i % 8 * 8) + i + (i >> 8) + (i >> 16);
  Banking::Blob_var received = bank->echo(sent);
  expect_equal("the length of the echo", received->length(), size);
  if (!std::equal(bytes, bytes + size, received->get_buffer()))
    throw std::runtime_error("echo " + std::to_string(seed) + " came back with other bytes");
  return size;
}

void check_statement(const Banking::Statement& statement, const std::string& name, long long balance) {
  expect_equal("the balance on the statement", statement.closing_balance, balance);
  CORBA::ULong count = statement.latest.length();
  if (name != statement.name.in() || count == 0 ||
      statement.latest[count - 1].memo.in() != "brings it to " + std::to_string(balance))
    throw std::runtime_error("the statement of " + name + " does not end with the last deposit");
}

void run_load(Banking::Bank_ptr bank, const std::string& name, const Arguments& options) {
  Load load;
  bool wide = false, statements = false, stateless = false;
  for (size_t i = 0; i < options.size(); ++i) {
    if (options[i] == "--wide") wide = true;
    else if (options[i] == "--statements") statements = true;
    else if (options[i] == "--stateless") stateless = true;
    else load.read_option(options, i);
  }
  if (stateless) {
    if (wide || statements) throw Usage("--wide and --statements need an account, which --stateless does not open");
    return load.run([&](long long round) { load.timed([&] { return check_echo(bank, 16, round); }); });
  }

  Banking::Account_var account = open_account(bank, name);
  const long long opening = bank->balance(name.c_str());
  const std::string label = "the balance of " + name;
  load.run([&](long long round) {
    expect_equal(label, load.timed([&] { return bank->deposit(name.c_str(), 1); }), opening + round);
    load.saw_shared(load.timed([&] { return bank->deposit("shared", 1); }));
    if (wide) {
      std::wstring text = L"\u2116 " + std::to_wstring(round);
      CORBA::WString_var letter = load.timed([&] { return account->letter(text.c_str()); });
      if (letter.in() != owner_of(name) + L": " + text)
        throw std::runtime_error("wide string " + std::to_string(round) + " came back changed");
    }
    if (statements) {
      Banking::Statement_var statement = load.timed([&] { return bank->statement(name.c_str()); });
      check_statement(statement, name, opening + round);
    }
  });
}

void run(CORBA::ORB_ptr orb, const Arguments& args) {
  if (args.size() < 2) throw Usage("an address and a command are needed");
  auto is = [&](const char* command, size_t operands) { return args[1] == command && args.size() == 2 + operands; };
  auto print = [](auto number) { std::puts(std::to_string(number).c_str()); };
  auto bank = [&] { return Banking::Bank_var(resolve<Banking::Bank>(orb, args[0])); };
  const long long kMostBytes = 1000000000;

  if (is("open", 1)) {
    Banking::Account_var account = open_account(bank(), args[2]);
    std::puts(CORBA::String_var(orb->object_to_string(account)));
  } else if (is("describe", 1)) {
    print_account(orb, args[2]);
  } else if (is("deposit", 2)) {
    long long amount = to_number(args[3], -(1LL << 62));
    print(bank()->deposit(args[2].c_str(), amount));
  } else if (is("balance", 1)) {
    print(bank()->balance(args[2].c_str()));
  } else if (is("statement", 1)) {
    print_statement(Banking::Statement_var(bank()->statement(args[2].c_str())));
  } else if (is("ticks", 1)) {
    long long count = to_number(args[2]);
    Banking::Bank_var counter = bank();
    while (count-- > 0) counter->tick();
    print(counter->ticks());
  } else if (is("echo", 1)) {
    long long size = to_number(args[2], 0, kMostBytes);
    print(check_echo(bank(), size, 0));
  } else if (is("ballast", 1)) {
    long long size = to_number(args[2], 0, kMostBytes);
    Banking::Bank_var holder = bank();
    holder->set_ballast(size);
    print(holder->checksum());
  } else if (is("checksum", 0)) {
    print(bank()->checksum());
  } else if (args[1] == "load" && args.size() >= 3) {
    run_load(bank(), args[2], Arguments(args.begin() + 3, args.end()));
  } else {
    throw Usage("'" + args[1] + "' is no command, or has the wrong number of arguments");
  }
}

}  // namespace

int main(int argc, char** argv) { return run_program(argc, argv, kUsage, run); }

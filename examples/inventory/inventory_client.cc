// A client of the inventory.

#include "inventory.hh"
#include "load.h"

namespace {

const char kUsage[] = R"(ADDRESS COMMAND [-ORBoption VALUE]...
ADDRESS is an IOR or corbaloc::HOST:PORT/Inventory. Commands:
  add ITEM N       print the new quantity
  quantity ITEM
  dump             print each row: item, quantity, time of the last change
  load ITEM [--calls N] [--rate R] [--history FILE]
                   add 1 to ITEM and to "shared", N times or else until standard input closes)";

void run_load(Warehouse::Inventory_ptr inventory, const std::string& item, const Arguments& options) {
  Load load;
  for (size_t i = 0; i < options.size(); ++i) load.read_option(options, i);
  const long long opening = inventory->quantity(item.c_str());
  const std::string label = "the quantity of " + item;
  load.run([&](long long round) {
    expect_equal(label, load.timed([&] { return inventory->add(item.c_str(), 1); }), opening + round);
    load.saw_shared(load.timed([&] { return inventory->add("shared", 1); }));
  });
}

void run(CORBA::ORB_ptr orb, const Arguments& args) {
  if (args.size() < 2) throw Usage("an address and a command are needed");
  auto is = [&](const char* command, size_t operands) { return args[1] == command && args.size() == 2 + operands; };
  auto inventory = [&] { return Warehouse::Inventory_var(resolve<Warehouse::Inventory>(orb, args[0])); };

  if (is("add", 2)) {
    long long count = to_number(args[3], -(1LL << 62));
    std::printf("%lld\n", (long long)inventory()->add(args[2].c_str(), count));
  } else if (is("quantity", 1)) {
    std::printf("%lld\n", (long long)inventory()->quantity(args[2].c_str()));
  } else if (is("dump", 0)) {
    Warehouse::Rows_var rows = inventory()->dump();
    for (CORBA::ULong i = 0; i < rows->length(); ++i)
      std::printf("%s %lld %s\n", rows[i].item.in(), (long long)rows[i].quantity, rows[i].updated.in());
  } else if (args[1] == "load" && args.size() >= 3) {
    run_load(inventory(), args[2], Arguments(args.begin() + 3, args.end()));
  } else {
    throw Usage("'" + args[1] + "' is no command, or has the wrong number of arguments");
  }
}

}  // namespace

int main(int argc, char** argv) { return run_program(argc, argv, kUsage, run); }

// What every example does first: start the ORB, read arguments, report failure.
#pragma once

#include <omniORB4/CORBA.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <stdexcept>
#include <string>
#include <vector>

using Arguments = std::vector<std::string>;

// A wrong command line.
struct Usage : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline long long to_number(const std::string& text, long long least = 0, long long most = 1LL << 62) {
  char* end;
  errno = 0;
  long long value = std::strtoll(text.c_str(), &end, 10);
  if (text.empty() || *end || errno || value < least || value > most)
    throw Usage("'" + text + "' is not a whole number from " + std::to_string(least) + " to " + std::to_string(most));
  return value;
}

// Steps from an option to its value.
inline const std::string& option_value(const Arguments& args, size_t& i) {
  if (++i == args.size()) throw Usage(args[i - 1] + " needs a value");
  return args[i];
}

inline std::string describe(const CORBA::SystemException& e) {
  static const char* const completed[] = {"COMPLETED_YES", "COMPLETED_NO", "COMPLETED_MAYBE"};
  std::string minor = e.NP_minorString() ? e.NP_minorString() : "minor " + std::to_string(e.minor());
  return std::string(e._name()) + " (" + minor + ", " + completed[e.completed()] + ")";
}

template <class Interface>
typename Interface::_ptr_type resolve(CORBA::ORB_ptr orb, const std::string& address) {
  CORBA::Object_var object = orb->string_to_object(address.c_str());
  auto narrowed = Interface::_narrow(object);
  if (CORBA::is_nil(narrowed)) throw std::runtime_error(address + " is not an " + Interface::_PD_repoId);
  return narrowed;
}

// Calls `body` with the arguments that the ORB leaves. Returns 0, or 1 after a failure, or 2 after a wrong call.
inline int run_program(int argc, char** argv, const char* usage, void (*body)(CORBA::ORB_ptr, const Arguments&)) {
  try {
    const char* options[][2] = {{"giopMaxMsgSize", "1073741824"}, {nullptr, nullptr}};
    CORBA::ORB_var orb = CORBA::ORB_init(argc, argv, "omniORB4", options);
    body(orb, Arguments(argv + 1, argv + argc));
    orb->destroy();
    return 0;
  } catch (const Usage& e) {
    std::fprintf(stderr, "%s\nusage: %s %s\n", e.what(), argv[0], usage);
    return 2;
  } catch (const CORBA::SystemException& e) {
    std::fprintf(stderr, "error: %s\n", describe(e).c_str());
  } catch (const CORBA::Exception& e) {
    std::fprintf(stderr, "error: %s\n", e._name());
  } catch (const std::exception& e) {
    std::fprintf(stderr, "error: %s\n", e.what());
  }
  return 1;
}

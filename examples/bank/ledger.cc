#include "ledger.h"

#include <sys/random.h>
#include <sys/time.h>

#include <algorithm>
#include <cstring>

namespace {

const size_t kEntriesKept = 5;
const CORBA::ULong kFormat[] = {0x42414e4b, 0x42555044};  // By Ledger::Extent: "BANK", "BUPD".

Banking::Timestamp now() {
  timeval time;
  gettimeofday(&time, nullptr);
  return {time.tv_sec, CORBA::Long(time.tv_usec)};
}

CORBA::ULongLong random_number() {
  CORBA::ULongLong number;
  if (getrandom(&number, sizeof number, 0) != sizeof number) throw CORBA::NO_RESOURCES();
  return number;
}

template <class T>
T get(cdrStream& in) {
  T value;
  value <<= in;
  return value;
}

void put_account(cdrStream& out, const AccountRecord& account) {
  out.marshalWString(account.owner.c_str());
  account.opened >>= out;
  account.number >>= out;
  account.balance >>= out;
  CORBA::ULong(account.latest.size()) >>= out;
  for (const Banking::Entry& entry : account.latest) entry >>= out;
}

AccountRecord get_account(cdrStream& in) {
  AccountRecord account;
  account.owner = CORBA::WString_var(in.unmarshalWString()).in();
  account.opened <<= in;
  account.number <<= in;
  account.balance <<= in;
  for (auto left = get<CORBA::ULong>(in); left > 0; --left) account.latest.push_back(get<Banking::Entry>(in));
  return account;
}

}  // namespace

AccountRecord& Ledger::edit(const std::string& name) {
  auto found = accounts_.find(name);
  if (found == accounts_.end())
    found = accounts_.emplace(name, AccountRecord{L"nobody", now(), random_number(), 0, {}}).first;
  changed_.insert(name);
  return found->second;
}

Banking::Money Ledger::deposit(const std::string& name, Banking::Money amount) {
  AccountRecord& account = edit(name);
  Banking::Money balance;
  if (__builtin_add_overflow(account.balance, amount, &balance)) throw CORBA::BAD_PARAM();
  account.balance = balance;

  Banking::Entry& entry = account.latest.emplace_back();
  entry.credit = amount >= 0;
  entry.amount = amount;
  entry.memo = ("brings it to " + std::to_string(balance)).c_str();
  entry.booked = now();
  if (account.latest.size() > kEntriesKept) account.latest.pop_front();
  return balance;
}

void Ledger::set_ballast(size_t bytes) {
  std::vector<CORBA::Octet> ballast(bytes);
  for (size_t i = 0; i < bytes; ++i) ballast[i] = i * 31 + (i >> 8) + (i >> 16);
  ballast_.swap(ballast);
  ballast_changed_ = true;
}

// FNV-1a.
CORBA::ULongLong Ledger::ballast_checksum() const {
  CORBA::ULongLong sum = 0xcbf29ce484222325;
  for (CORBA::Octet byte : ballast_) sum = (sum ^ byte) * 0x100000001b3;
  return sum;
}

// The books in CDR, then the ballast as it is.
FT::State* Ledger::save(Extent extent) {
  const bool everything = extent == Everything, with_ballast = everything || ballast_changed_;
  cdrMemoryStream out(0, /* clear the padding */ true);
  kFormat[extent] >>= out;
  ticks_ >>= out;
  CORBA::ULong(everything ? accounts_.size() : changed_.size()) >>= out;
  for (const auto& [name, account] : accounts_) {
    if (!everything && !changed_.count(name)) continue;
    out.marshalString(name.c_str());
    put_account(out, account);
  }
  const CORBA::ULong ballast_size = with_ballast ? ballast_.size() : 0;
  out.marshalBoolean(with_ballast);
  ballast_size >>= out;

  FT::State_var state = new FT::State;
  state->length(out.bufSize() + ballast_size);
  std::memcpy(state->get_buffer(), out.bufPtr(), out.bufSize());
  std::copy_n(ballast_.begin(), ballast_size, state->get_buffer() + out.bufSize());
  changed_.clear();
  ballast_changed_ = false;
  return state._retn();
}

bool Ledger::load(const FT::State& state, Extent extent) try {
  if (state.length() == 0) return false;
  cdrMemoryStream in(const_cast<CORBA::Octet*>(state.get_buffer()), state.length());
  if (get<CORBA::ULong>(in) != kFormat[extent]) return false;
  auto ticks = get<CORBA::ULongLong>(in);
  std::map<std::string, AccountRecord> accounts;
  for (auto left = get<CORBA::ULong>(in); left > 0; --left) {
    CORBA::String_var name = in.unmarshalString();
    accounts[name.in()] = get_account(in);
  }
  bool with_ballast = in.unmarshalBoolean();
  auto ballast_size = get<CORBA::ULong>(in);
  if (ballast_size != state.length() - in.currentInputPtr()) return false;

  const CORBA::Octet* end = state.get_buffer() + state.length();
  if (with_ballast) ballast_.assign(end - ballast_size, end);
  if (extent == Everything) accounts_.clear();
  for (auto& [name, account] : accounts) accounts_[name] = std::move(account);
  ticks_ = ticks;
  changed_.clear();
  ballast_changed_ = false;
  return true;
} catch (const CORBA::MARSHAL&) {
  return false;
}

// All that the bank remembers.
#pragma once

#include <deque>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "bank.hh"

struct AccountRecord {
  std::wstring owner;
  Banking::Timestamp opened;
  CORBA::ULongLong number;
  Banking::Money balance;
  std::deque<Banking::Entry> latest;
};

class Ledger {
 public:
  enum Extent { Everything, Changes };

  const std::map<std::string, AccountRecord>& accounts() const { return accounts_; }

  // The account, opened if it is new. It counts as changed.
  AccountRecord& edit(const std::string& name);
  Banking::Money deposit(const std::string& name, Banking::Money amount);

  void tick() { ++ticks_; }
  CORBA::ULongLong ticks() const { return ticks_; }

  void set_ballast(size_t bytes);
  CORBA::ULongLong ballast_checksum() const;

  // Changes count from the last save or load.
  FT::State* save(Extent extent);
  // Returns false, and changes nothing, if `state` did not come from save(extent).
  bool load(const FT::State& state, Extent extent);

 private:
  std::map<std::string, AccountRecord> accounts_;
  CORBA::ULongLong ticks_ = 0;
  std::vector<CORBA::Octet> ballast_;

  std::set<std::string> changed_;
  bool ballast_changed_ = false;
};

// A stock table in an SQLite file.

#include <sqlite3.h>

#include <memory>
#include <mutex>

#include "inventory.hh"
#include "server.h"

namespace {

using Database = std::unique_ptr<sqlite3, decltype(&sqlite3_close)>;

Database open_database(const std::string& path) {
  sqlite3* handle;
  int status = sqlite3_open(path.c_str(), &handle);
  Database database(handle, sqlite3_close);
  if (status != SQLITE_OK) throw std::runtime_error("cannot open " + path + ": " + sqlite3_errstr(status));
  return database;
}

class Query {
 public:
  Query(const Database& database, const char* sql) : database_(database.get()) {
    if (sqlite3_prepare_v2(database_, sql, -1, &statement_, nullptr) != SQLITE_OK) fail();
  }
  Query(const Query&) = delete;
  ~Query() { sqlite3_finalize(statement_); }

  void bind(int index, const char* text) { sqlite3_bind_text(statement_, index, text, -1, SQLITE_STATIC); }
  void bind(int index, long long number) { sqlite3_bind_int64(statement_, index, number); }

  bool next_row() {
    int status = sqlite3_step(statement_);
    if (status != SQLITE_ROW && status != SQLITE_DONE) fail();
    return status == SQLITE_ROW;
  }

  void finish() {
    while (next_row()) continue;
  }

  long long number(int column) { return sqlite3_column_int64(statement_, column); }
  const char* text(int column) { return reinterpret_cast<const char*>(sqlite3_column_text(statement_, column)); }

 private:
  [[noreturn]] void fail() {
    std::fprintf(stderr, "SQLite: %s\n", sqlite3_errmsg(database_));
    throw CORBA::PERSIST_STORE(0, CORBA::COMPLETED_NO);
  }

  sqlite3* database_;
  sqlite3_stmt* statement_ = nullptr;
};

class InventoryServant : public POA_Warehouse::Inventory {
 public:
  explicit InventoryServant(const std::string& path) : database_(open_database(path)) {
    Query(database_, "PRAGMA journal_mode = TRUNCATE").finish();
    Query(database_, "PRAGMA synchronous = OFF").finish();
    Query(database_,
          "CREATE TABLE IF NOT EXISTS stock"
          " (item TEXT PRIMARY KEY NOT NULL, quantity INTEGER NOT NULL, updated TEXT NOT NULL)")
        .finish();
  }

  CORBA::LongLong add(const char* item, CORBA::LongLong count) override {
    Lock lock(mutex_);
    Query query(database_,
                "INSERT INTO stock VALUES (?1, ?2, strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))"
                " ON CONFLICT (item) DO UPDATE SET quantity = quantity + ?2, updated = excluded.updated"
                " RETURNING quantity");
    query.bind(1, item);
    query.bind(2, count);
    query.next_row();
    long long quantity = query.number(0);
    // The commit happens here, and can still fail.
    query.finish();
    return quantity;
  }

  CORBA::LongLong quantity(const char* item) override {
    Lock lock(mutex_);
    Query query(database_, "SELECT quantity FROM stock WHERE item = ?1");
    query.bind(1, item);
    return query.next_row() ? query.number(0) : 0;
  }

  Warehouse::Rows* dump() override {
    Lock lock(mutex_);
    Warehouse::Rows_var rows = new Warehouse::Rows;
    Query query(database_, "SELECT item, quantity, updated FROM stock ORDER BY item");
    for (CORBA::ULong i = 0; query.next_row(); ++i) {
      rows->length(i + 1);
      rows[i].item = query.text(0);
      rows[i].quantity = query.number(1);
      rows[i].updated = query.text(2);
    }
    return rows._retn();
  }

  // The state is the image of the database file.
  FT::State* get_state() override {
    Lock lock(mutex_);
    sqlite3_int64 size = 0;
    std::unique_ptr<unsigned char, decltype(&sqlite3_free)> image(
        sqlite3_serialize(database_.get(), "main", &size, 0), sqlite3_free);
    if (!image) throw FT::NoStateAvailable();
    FT::State_var state = new FT::State;
    state->length(size);
    std::memcpy(state->get_buffer(), image.get(), size);
    return state._retn();
  }

  // SQLite loads an image only into memory; a backup from there replaces the file in one transaction.
  void set_state(const FT::State& state) override {
    Lock lock(mutex_);
    Database source = open_database(":memory:");
    auto* image = const_cast<CORBA::Octet*>(state.get_buffer());
    if (sqlite3_deserialize(source.get(), "main", image, state.length(), state.length(),
                            SQLITE_DESERIALIZE_READONLY) != SQLITE_OK ||
        sqlite3_exec(source.get(), "SELECT count(*) FROM stock", nullptr, nullptr, nullptr) != SQLITE_OK)
      throw FT::InvalidState();
    sqlite3_backup* backup = sqlite3_backup_init(database_.get(), "main", source.get(), "main");
    bool copied = backup && sqlite3_backup_step(backup, -1) == SQLITE_DONE;
    if (sqlite3_backup_finish(backup) != SQLITE_OK || !copied) throw FT::InvalidState();
  }

  CORBA::Boolean is_alive() override {
    Lock lock(mutex_);
    return sqlite3_exec(database_.get(), "SELECT 1 FROM stock LIMIT 1", nullptr, nullptr, nullptr) == SQLITE_OK;
  }

 private:
  using Lock = std::lock_guard<std::mutex>;

  std::mutex mutex_;
  Database database_;
};

void run(CORBA::ORB_ptr orb, const Arguments& args) {
  std::string folder = data_folder(args);
  if (folder.empty()) throw Usage("--data must name a folder for the database");
  serve(orb, "Inventory", new InventoryServant(folder + "/inventory.db"), folder + "/inventory.ior");
}

}  // namespace

int main(int argc, char** argv) { return run_program(argc, argv, "--data DIR [-ORBoption VALUE]...", run); }

// What every example server does: offer one object under a fixed key.
#pragma once

#include <sys/stat.h>

#include <cstring>

#include "program.h"

// The folder of `--data DIR`, created if need be; empty without that option.
inline std::string data_folder(const Arguments& args) {
  std::string folder;
  for (size_t i = 0; i < args.size(); ++i) {
    if (args[i] != "--data") throw Usage("unknown option " + args[i]);
    folder = option_value(args, i);
  }
  if (!folder.empty() && mkdir(folder.c_str(), 0777) != 0 && errno != EEXIST)
    throw std::runtime_error("cannot create " + folder + ": " + std::strerror(errno));
  return folder;
}

inline PortableServer::POA_ptr initial_poa(CORBA::ORB_ptr orb, const char* name) {
  CORBA::Object_var object = orb->resolve_initial_references(name);
  return PortableServer::POA::_narrow(object);
}

// Renames the file into place, so that nobody reads half of it.
inline void write_line(const std::string& path, const char* line) {
  std::string draft = path + ".new";
  FILE* file = std::fopen(draft.c_str(), "w");
  if (!file || std::fprintf(file, "%s\n", line) < 0 || std::fclose(file) != 0 ||
      std::rename(draft.c_str(), path.c_str()) != 0)
    throw std::runtime_error("cannot write " + path + ": " + std::strerror(errno));
}

// Takes over `servant` and serves it as corbaloc::HOST:PORT/key. Writes its IOR to `ior_file` unless that is empty.
inline void serve(CORBA::ORB_ptr orb, const char* key, PortableServer::Servant servant, const std::string& ior_file) {
  PortableServer::POA_var poa = initial_poa(orb, "omniINSPOA");
  PortableServer::ObjectId_var id = PortableServer::string_to_ObjectId(key);
  poa->activate_object_with_id(id, servant);
  servant->_remove_ref();
  PortableServer::POAManager_var(poa->the_POAManager())->activate();
  if (!ior_file.empty()) {
    CORBA::Object_var object = poa->id_to_reference(id);
    write_line(ior_file, CORBA::String_var(orb->object_to_string(object)));
  }
  orb->run();
}

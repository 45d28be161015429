// A POA whose objects may be called over a connection that their own process opened.
#pragma once

#include "server.h"

inline CORBA::Object_ptr activate_bidirectional(CORBA::ORB_ptr orb, PortableServer::Servant servant) {
  PortableServer::POA_var root = initial_poa(orb, "RootPOA");
  PortableServer::POAManager_var manager = root->the_POAManager();
  CORBA::PolicyList policies;
  policies.length(1);
  policies[0] = new BiDirPolicy::BidirectionalPolicy(BiDirPolicy::BOTH);
  PortableServer::POA_var poa = root->create_POA("bidirectional", manager, policies);
  PortableServer::ObjectId_var id = poa->activate_object(servant);
  manager->activate();
  return poa->id_to_reference(id);
}

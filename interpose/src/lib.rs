//! libmead.so: captures a CORBA program's sockets, identity and clock.

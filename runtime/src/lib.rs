//! Drives the MEAD replicator: sockets, threads, timers, log and status file.

//! The caller and replica state machines of MEAD, without I/O.

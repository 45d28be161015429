//! Tests of the public interface, in one binary so that they link once.

mod digest;
mod framer;
mod hostile;
mod idl;
mod ior;
mod message;
mod recorded;
mod support;

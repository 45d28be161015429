//! Tests of the public interface, in one binary so that they link once.

mod chooser;
mod common;
mod config;
mod manual;
mod profile;
mod records;
mod values;

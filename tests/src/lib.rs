//! Whole-system tests of MEAD with real processes.

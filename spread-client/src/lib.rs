//! A pure-Rust client for the Spread toolkit, versions 4 and 5.

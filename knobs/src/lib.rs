//! Reads mead.toml, and turns measurements and policy into a setting.

//! MEAD as its users meet it: real servers, clients and commands on one host.

/// Makes a module of tests out of a function, with one test for each style.
macro_rules! in_every_style {
    ($test:ident) => {
        for_each!($test: active("active"), semi_active("semi-active"), voting("voting"),
            warm_passive("warm-passive"), cold_passive("cold-passive"));
    };
}

/// Makes two tests out of a function that takes a `Mode`: the control without MEAD, and the real one.
macro_rules! with_control {
    ($test:ident) => {
        for_each!($test: plain(system_tests::Mode::Plain), replicated(system_tests::Mode::Replicated));
    };
}

/// Makes a module of tests out of a function, with one test for each list of arguments.
macro_rules! for_each {
    ($test:ident: $($case:ident($($argument:expr),*)),+) => {
        mod $test {
            #[allow(unused_imports)]
            use super::*;
            $(#[test]
            fn $case() {
                super::$test($($argument),*);
            })+
        }
    };
}

mod bad_clients;
mod bad_setup;
mod bystanders;
mod calls;
mod checkpoints;
mod clocks;
mod crashes;
mod effects;
mod formats;
mod gateway;
mod giop_corners;
mod hangs;
mod installing;
mod joining;
mod limits_of_calls;
mod limits_of_files;
mod long_lives;
mod manual;
mod namesakes;
mod orb_hazards;
mod other_orbs;
mod outgoing;
mod own_calls;
mod policies;
mod power_cuts;
mod recovery;
mod refusals;
mod rights;
mod scratch;
mod servers;
mod soak;
mod status;
mod stopping;
mod supervisor;
mod switching;
mod tango;
mod unix_sockets;
mod voting;

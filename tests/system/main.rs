//! MEAD as its users meet it: real servers, clients and commands on one host.

/// Makes a module of tests out of a function, with one test for each style.
macro_rules! in_every_style {
    ($test:ident) => {
        for_each!($test: active("active"), semi_active("semi-active"), voting("voting"),
            warm_passive("warm-passive"), cold_passive("cold-passive"));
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
mod crashes;
mod formats;
mod gateway;
mod hangs;
mod installing;
mod joining;
mod limits_of_calls;
mod limits_of_files;
mod manual;
mod namesakes;
mod orb_hazards;
mod other_orbs;
mod outgoing;
mod policies;
mod recovery;
mod scratch;
mod servers;
mod soak;
mod status;
mod supervisor;
mod switching;
mod tango;
mod voting;

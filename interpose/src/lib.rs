//! `libmead.so`: captures a CORBA program's sockets, identity and clock.
//!
//! `hooks` holds the exported libc symbols. Each converts its arguments and calls the modules beside it, which
//! answer "done", "failed" or "not mine".

mod capture;
mod guard;
mod hooks;
mod moment;
mod options;
mod process;
mod real;
mod setup;
mod stream;
mod swap;
mod table;
mod trace;

#[ctor::ctor]
fn on_load() {
    real::resolve_early();
    guard::inside(setup::load);
}

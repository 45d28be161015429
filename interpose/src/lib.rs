//! `libmead.so`: captures a CORBA program's sockets, identity and clock.
//!
//! `hooks` holds the exported libc symbols. Each converts its arguments and calls the modules beside it, which
//! answer "done", "failed" or "not mine".

mod address;
mod capture;
mod effects;
mod guard;
mod hooks;
mod listeners;
mod moment;
mod options;
mod process;
mod real;
mod rights;
mod setup;
mod signals;
mod slot;
mod stream;
mod swap;
mod table;
mod trace;
mod unix;

#[global_allocator]
static HEAP: runtime::Heap = runtime::Heap;

#[ctor::ctor]
fn on_load() {
    setup::load_once();
}

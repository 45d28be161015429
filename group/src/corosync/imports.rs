//! Gives Corosync's libraries their own `random`, `srand` and `getpid`, by rewriting their tables of imports.
//!
//! Making a handle draws from `random`, whose sequence is the host program's and must stay the same in all replicas;
//! swapping the state around the call would race with the program's threads. And a join is made under whatever
//! `getpid` says, so a second membership in one process needs another answer. On threads that are not MEAD's, the
//! replacements pass the call on.

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_long, c_uint, c_void};
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

thread_local! {
    static IS_ADOPTED: Cell<bool> = const { Cell::new(false) };
    static PID: Cell<Option<u32>> = const { Cell::new(None) };
}

unsafe extern "C" {
    safe fn random() -> c_long;
    safe fn srand(seed: c_uint);
    safe fn getpid() -> libc::pid_t;
}

/// The real process id. MEAD's `getpid` hook may give the host program a shared one.
pub fn real_pid() -> u32 {
    // SAFETY: the call takes no argument.
    unsafe { libc::syscall(libc::SYS_getpid) as u32 }
}

/// From now on the libraries leave the program's random numbers alone on this thread.
pub fn adopt_thread() {
    IS_ADOPTED.set(true);
}

/// Runs `call` with `getpid` answering `pid` to `libcpg` on this thread.
pub fn as_process<T>(pid: u32, call: impl FnOnce() -> T) -> T {
    PID.set(Some(pid));
    let outcome = call();
    PID.set(None);
    outcome
}

extern "C" fn own_random() -> c_long {
    if IS_ADOPTED.get() { crate::daemon::link::random().map_or(1, |bits| (bits >> 33) as c_long) } else { random() }
}

extern "C" fn own_srand(seed: c_uint) {
    if !IS_ADOPTED.get() {
        srand(seed);
    }
}

extern "C" fn own_getpid() -> libc::pid_t {
    PID.get().map_or_else(|| getpid(), |pid| pid as libc::pid_t)
}

fn replacement(library: &str, symbol: &[u8]) -> Option<*const ()> {
    match symbol {
        b"random" => Some(own_random as *const ()),
        b"srand" => Some(own_srand as *const ()),
        b"getpid" if library == "libcpg" => Some(own_getpid as *const ()),
        _ => None,
    }
}

/// Call once the libraries are loaded and bound.
pub fn redirect() -> io::Result<()> {
    unsafe extern "C" fn visit(object: *mut libc::dl_phdr_info, _: usize, outcome: *mut c_void) -> c_int {
        // SAFETY: the loader describes a loaded object, and `outcome` is the variable below.
        unsafe {
            let path = CStr::from_ptr((*object).dlpi_name).to_string_lossy();
            let library = path.rsplit('/').next().and_then(|file| file.split_once(".so")).map(|(stem, _)| stem);
            if let Some(library @ ("libcpg" | "libqb")) = library
                && let Err(error) = rewrite(library, &*object)
            {
                *outcome.cast::<io::Result<()>>() = Err(error);
            }
        }
        0
    }
    if cfg!(not(target_pointer_width = "64")) {
        return Err(io::Error::other("the corosync engine needs a 64-bit system"));
    }
    let mut outcome: io::Result<()> = Ok(());
    // SAFETY: `visit` has the callback's type and uses the pointer only during the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut outcome).cast()) };
    outcome
}

const DT_PLTRELSZ: usize = 2;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
const DT_JMPREL: usize = 23;

/// An `Elf64_Rela`.
#[repr(C)]
struct Relocation {
    offset: u64,
    info: u64,
    addend: i64,
}

/// # Safety
/// `object` must describe a loaded 64-bit library.
unsafe fn rewrite(library: &str, object: &libc::dl_phdr_info) -> io::Result<()> {
    let base = object.dlpi_addr as usize;
    // SAFETY: the loader keeps that many program headers mapped.
    let headers = unsafe { std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()) };
    let segment = |kind| {
        let header = headers.iter().find(|header| header.p_type == kind)?;
        Some(base + header.p_vaddr as usize..base + (header.p_vaddr + header.p_memsz) as usize)
    };
    let Some(dynamic) = segment(libc::PT_DYNAMIC) else { return Ok(()) };
    // SAFETY: the dynamic segment is an array of tags and values.
    let tags = unsafe { std::slice::from_raw_parts(dynamic.start as *const [usize; 2], dynamic.len() / 16) };
    let value = |tag| tags.iter().take_while(|pair| pair[0] != 0).find(|pair| pair[0] == tag).map(|pair| pair[1]);
    // On most architectures the loader has added the base already.
    let address = |tag| value(tag).map(|address| if address < base { base + address } else { address });
    let (Some(symbols), Some(names)) = (address(DT_SYMTAB), address(DT_STRTAB)) else { return Ok(()) };

    for (table, size) in [(DT_JMPREL, DT_PLTRELSZ), (DT_RELA, DT_RELASZ)] {
        let (Some(table), Some(size)) = (address(table), value(size)) else { continue };
        // SAFETY: the tags give a mapped table of relocations, each with the index of a symbol that has a name. One
        // that names an imported function is for an aligned pointer to it.
        unsafe {
            for entry in std::slice::from_raw_parts(table as *const Relocation, size / size_of::<Relocation>()) {
                let symbol = &*(symbols as *const libc::Elf64_Sym).add((entry.info >> 32) as usize);
                let name = CStr::from_ptr((names + symbol.st_name as usize) as *const _);
                if let Some(function) = replacement(library, name.to_bytes()) {
                    store(base + entry.offset as usize, function, segment(libc::PT_GNU_RELRO).unwrap_or_default())?;
                }
            }
        }
    }
    Ok(())
}

/// # Safety
/// `slot` must be the address of a function pointer of `function`'s type, writable unless it lies in `sealed`.
unsafe fn store(slot: usize, function: *const (), sealed: std::ops::Range<usize>) -> io::Result<()> {
    // SAFETY: the caller promises the slot; the page only gains and loses the right to write.
    unsafe {
        let size = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let page = slot - slot % size;
        // The loader seals whole pages only.
        let is_sealed = sealed.contains(&slot) && page + size <= sealed.end;
        if is_sealed && libc::mprotect(page as *mut c_void, size, libc::PROT_READ | libc::PROT_WRITE) != 0 {
            return Err(io::Error::last_os_error());
        }
        AtomicUsize::from_ptr(slot as *mut usize).store(function as usize, SeqCst);
        if is_sealed {
            libc::mprotect(page as *mut c_void, size, libc::PROT_READ);
        }
    }
    Ok(())
}

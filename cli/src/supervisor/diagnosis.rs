//! Why a program does not become a replica.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use knobs::Service;
use nix::unistd::{getegid, geteuid};

use crate::error::{Error, Result};
use crate::process::Process;

/// The file that starting `program` would run.
pub fn locate(program: &str) -> Option<PathBuf> {
    let can_run = |path: &PathBuf| path.metadata().is_ok_and(|it| it.is_file() && it.mode() & 0o111 != 0);
    if program.contains('/') {
        return Some(PathBuf::from(program)).filter(can_run);
    }
    std::env::split_paths(&std::env::var_os("PATH")?).map(|folder| folder.join(program)).find(can_run)
}

/// The same for a program that the user has named on the command line, as "client" or "server".
pub fn require(role: &str, program: &str) -> Result<PathBuf> {
    locate(program).ok_or_else(|| Error::Usage(format!("the {role} {program} is not found, or is not executable")))
}

/// Why the loader will not put the library into `program`.
pub fn of_program(program: &str) -> Option<String> {
    let path = locate(program)?;
    let file = path.metadata().ok()?;
    let changes_user = file.mode() & libc::S_ISUID != 0 && file.uid() != geteuid().as_raw();
    let changes_group = file.mode() & libc::S_ISGID != 0 && file.gid() != getegid().as_raw();
    let (fault, remedy) = if changes_user || changes_group {
        ("is set-uid or set-gid", "run it as its owner, or run a copy without that bit")
    } else {
        (elf_fault(&path)?, "use a dynamically linked build for this machine")
    };
    Some(format!("{} {fault}, so it cannot load libmead.so; {remedy}", path.display()))
}

fn elf_fault(path: &Path) -> Option<&'static str> {
    let file = File::open(path).ok()?;
    let mut header = [0; 64];
    file.read_exact_at(&mut header, 0).ok()?;
    match header {
        [0x7f, b'E', b'L', b'F', 1, ..] if cfg!(target_pointer_width = "64") => return Some("is a 32-bit program"),
        [0x7f, b'E', b'L', b'F', 2, ..] => {}
        _ => return None,
    }
    let half = |at: usize| u64::from(u16::from_ne_bytes([header[at], header[at + 1]]));
    let (table, entry_size, entries) = (u64::from_ne_bytes(*header[32..].first_chunk()?), half(54), half(56));
    let names_loader = |entry: u64| {
        let mut kind = [0; 4];
        let is_read = file.read_exact_at(&mut kind, table.saturating_add(entry * entry_size)).is_ok();
        is_read && u32::from_ne_bytes(kind) == libc::PT_INTERP
    };
    (!(0..entries).any(names_loader)).then_some("is linked statically")
}

/// Why none of the processes that a service's command left running is in its status.
pub fn of_processes(service: &Service, processes: &[Process]) -> String {
    let programs = processes.iter().filter_map(|process| std::fs::read_link(format!("/proc/{}/exe", process.pid)).ok());
    let command = service.command.iter().flatten().next().map(PathBuf::from);
    if let Some(fault) = programs.chain(command).find_map(|program| of_program(program.to_str()?)) {
        return fault;
    }
    if let Some(bare) = processes.iter().find(|process| !process.has_library()) {
        return format!("process {} runs without libmead.so; make sure that no wrapper drops LD_PRELOAD", bare.pid);
    }
    let endpoint = &service.endpoints[0];
    match processes.iter().flat_map(|process| process.listeners()).find(|it| it.port() != endpoint.port) {
        Some(other) => format!("it listens on {other}, not on {endpoint}; correct `endpoint` or `command`"),
        None => format!("it is still starting or fetching the state, or it opens {endpoint} by raw system calls"),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_program_that_names_no_loader_is_static() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("server");
        std::fs::write(&path, [b"\x7fELF\x02".as_slice(), &[0; 59]].concat()).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o755)).unwrap();
        assert!(of_program(path.to_str().unwrap()).unwrap().contains("linked statically"));
        assert_eq!(of_program(std::env::current_exe().unwrap().to_str().unwrap()), None);
    }
}

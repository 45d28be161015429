//! Why a program does not become a replica.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use elf::ElfStream;
use elf::endian::AnyEndian;
use elf::file::Class;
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
    let elf = ElfStream::<AnyEndian, _>::open_stream(File::open(path).ok()?).ok()?;
    if elf.ehdr.class == Class::ELF32 && cfg!(target_pointer_width = "64") {
        return Some("is a 32-bit program");
    }
    let names_loader = elf.segments().iter().any(|segment| segment.p_type == elf::abi::PT_INTERP);
    (!names_loader).then_some("is linked statically")
}

/// Why none of the processes that a service's command left running is in its status.
pub fn of_processes(service: &Service, processes: &[Process]) -> String {
    let programs = processes.iter().filter_map(|process| process.executable());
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
        std::fs::write(&path, [b"\x7fELF\x02\x01\x01".as_slice(), &[0; 57]].concat()).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o755)).unwrap();
        assert!(of_program(path.to_str().unwrap()).unwrap().contains("linked statically"));
        assert_eq!(of_program(std::env::current_exe().unwrap().to_str().unwrap()), None);
    }
}

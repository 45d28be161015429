//! Finding `libmead.so` and loading it into other programs.

use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Context, Error, Result};

pub const NAME: &str = "libmead.so";

/// Empty unless `cargo install` built this executable.
static EMBEDDED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libmead.so"));

/// A path of the library that can stand in `LD_PRELOAD`.
pub fn path() -> Result<PathBuf> {
    let executable = env::current_exe().cannot("find this executable")?;
    let folder = executable.parent().unwrap_or(&executable);
    let beside = folder.join(NAME);
    // The embedded copy comes before a packaged one, which may be of another version.
    if !beside.is_file() && !EMBEDDED.is_empty() {
        return extract(EMBEDDED, &cache()?);
    }
    let packaged = folder.with_file_name("lib").join(NAME);
    match [beside, packaged, Path::new("/usr/lib").join(NAME)].into_iter().find(|path| path.is_file()) {
        Some(path) if is_one_word(&path) => Ok(path),
        Some(path) => alias(&path, &cache()?),
        None => Err(Error::Failed(format!(
            "{NAME} is neither in {} nor in /usr/lib; build it with `cargo build --release`, \
             or install again with MEAD_EMBED_LIBRARY=1 set",
            folder.display()
        ))),
    }
}

/// The loader splits `LD_PRELOAD` at these, and has no quoting.
fn is_separator(byte: &u8) -> bool {
    matches!(byte, b' ' | b':')
}

fn is_one_word(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(is_separator)
}

/// A folder that only this user can write to, and whose name the loader can read.
fn cache() -> Result<PathBuf> {
    let user = nix::unistd::geteuid().as_raw();
    let under = |variable: &str, rest: &str| Some(PathBuf::from(env::var_os(variable)?).join(rest));
    let fallback = PathBuf::from(format!("/var/tmp/mead-library-{user}"));
    let candidates = [under("XDG_CACHE_HOME", "mead"), under("HOME", ".cache/mead"), Some(fallback.clone())];
    let is_usable = |folder: &PathBuf| {
        folder.is_absolute()
            && is_one_word(folder)
            && DirBuilder::new().recursive(true).mode(0o700).create(folder).is_ok()
            && folder.symlink_metadata().is_ok_and(|it| it.is_dir() && it.uid() == user && it.mode() & 0o022 == 0)
    };
    candidates.into_iter().flatten().find(is_usable).ok_or_else(|| {
        Error::Failed(format!(
            "neither ~/.cache/mead nor {} is a private folder for {NAME}; set XDG_CACHE_HOME to one, \
             with no space or colon in its path",
            fallback.display()
        ))
    })
}

fn slot(cache: &Path, key: &[u8]) -> Result<PathBuf> {
    let folder = cache.join(format!("{:016x}", xxh3_64(key)));
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)
        .cannot(format_args!("create {}", folder.display()))?;
    Ok(folder.join(NAME))
}

fn extract(library: &[u8], cache: &Path) -> Result<PathBuf> {
    let path = slot(cache, library)?;
    if !fs::read(&path).is_ok_and(|found| found == library) {
        crate::output::write_file(&path, library)?;
    }
    Ok(path)
}

fn alias(library: &Path, cache: &Path) -> Result<PathBuf> {
    let path = slot(cache, library.as_os_str().as_bytes())?;
    match symlink(library, &path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
            Err(error).cannot(format_args!("create {}", path.display()))
        }
        _ => Ok(path),
    }
}

/// The entries of a `LD_PRELOAD` list, apart from copies of this library.
fn others(list: &OsStr) -> Vec<&OsStr> {
    let entries = list.as_bytes().split(is_separator).map(OsStr::from_bytes);
    entries.filter(|entry| !entry.is_empty() && !Path::new(entry).ends_with(NAME)).collect()
}

fn preloaded() -> OsString {
    env::var_os("LD_PRELOAD").unwrap_or_default()
}

/// Makes `command` load the library first, and read the file `config`.
pub fn preload(command: &mut Command, library: &Path, config: &Path) {
    let list = [vec![library.as_os_str()], others(&preloaded())].concat().join(OsStr::new(":"));
    command.env("LD_PRELOAD", list).env("MEAD_CONFIG", config);
}

/// Starts this program afresh if it inherited the library, under which its gateway would become a replica.
pub fn unload() {
    let list = preloaded();
    let entries = list.as_bytes().split(is_separator).filter(|entry| !entry.is_empty());
    if let (true, Ok(executable)) = (entries.count() > others(&list).len(), env::current_exe()) {
        let rest = others(&list).join(OsStr::new(":"));
        let error = Command::new(executable).args(env::args_os().skip(1)).env("LD_PRELOAD", rest).exec();
        crate::output::warn(&format!("cannot start again without {NAME}: {error}; unset LD_PRELOAD"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_copy_in_the_cache_is_replaced() {
        let cache = tempfile::tempdir().unwrap();
        let path = extract(b"library", cache.path()).unwrap();
        fs::write(&path, b"lib").unwrap();
        assert_eq!(fs::read(extract(b"library", cache.path()).unwrap()).unwrap(), b"library");
        assert_ne!(extract(b"newer", cache.path()).unwrap(), path);
    }

    #[test]
    fn other_preloaded_libraries_are_kept() {
        assert_eq!(others(OsStr::new("a.so /lib/libmead.so::libmead.so b.so")), ["a.so", "b.so"]);
    }
}

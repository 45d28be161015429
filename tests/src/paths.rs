//! Where the product and the test programs are.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

/// A path in the checkout.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is in a workspace").join(path)
}

fn product(name: &str) -> PathBuf {
    let folder = std::env::var_os("MEAD_TEST_BIN").map_or_else(|| source("target/release"), PathBuf::from);
    let path = source("").join(folder).join(name);
    assert!(path.exists(), "{} is missing; run `cargo build --release`, or set MEAD_TEST_BIN", path.display());
    path
}

pub fn mead() -> PathBuf {
    product("mead")
}

pub fn library() -> PathBuf {
    product("libmead.so")
}

/// The Python that has omniORB.
pub fn python() -> PathBuf {
    let path = source("target/venv/bin/python");
    assert!(path.exists(), "{} is missing; run scripts/setup", path.display());
    path
}

/// Runs `make` in a folder of the checkout, while no other test does.
pub fn make(folder: &str) {
    fs::create_dir_all(source("target")).unwrap();
    let lock = File::create(source("target/make.lock")).unwrap();
    lock.lock().unwrap();
    let output = Command::new("make").args(["-j2", "-C"]).arg(source(folder)).output().expect("run scripts/setup");
    assert!(output.status.success(), "make failed in {folder}:\n{}", String::from_utf8_lossy(&output.stderr));
}

/// A program of `examples/`, built if need be.
pub fn example(name: &str) -> PathBuf {
    static BUILT: OnceLock<()> = OnceLock::new();
    BUILT.get_or_init(|| make("examples"));
    source("target/examples").join(name)
}

/// A program of `tests/programs/`, built if need be.
pub fn program(name: &str) -> PathBuf {
    static BUILT: OnceLock<()> = OnceLock::new();
    BUILT.get_or_init(|| make("tests/programs"));
    source("target/programs").join(name)
}

pub fn text(path: impl AsRef<Path>) -> String {
    path.as_ref().to_str().expect("the path is UTF-8").to_owned()
}

/// Every file below a folder, in order.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

//! Waiting for the device, and telling whether the kernel may have dropped what had not reached it.

use crate::Error;
use crate::error::Context;
use group::descriptor::Kept;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Every sync of MEAD's goes through here, where tests can watch it.
fn wait_for(file: &File, sync: fn(&File) -> io::Result<()>) -> io::Result<()> {
    #[cfg(test)]
    if super::power_cuts::model::record_sync(file) {
        return Ok(());
    }
    sync(file)
}

/// Returns once the device has the file's content.
pub fn sync_data(file: &File) -> io::Result<()> {
    wait_for(file, File::sync_data)
}

/// Returns once the device has all of a file but its name, or the names in a folder.
pub fn sync(path: &Path) -> Result<(), Error> {
    File::open(path).and_then(|file| wait_for(&Kept::new(file), File::sync_all)).cannot("write", path)
}

/// Syncs a folder and the files in it, of which its holder may be removing some.
pub fn sync_with_files(folder: &Path) -> Result<(), Error> {
    for entry in fs::read_dir(folder).cannot("list", folder)? {
        match sync(&entry.cannot("list", folder)?.path()) {
            Err(Error::File { source, .. }) if source.kind() == io::ErrorKind::NotFound => {}
            outcome => outcome?,
        }
    }
    sync(folder)
}

/// Makes the way to a new folder last. MEAD may have made any number of the folders above it.
pub fn sync_way_to(folder: &Path) -> Result<(), Error> {
    let device = |path: &Path| fs::metadata(path).map(|it| it.dev()).ok();
    for parent in folder.ancestors().skip(1).take_while(|parent| device(parent) == device(folder)) {
        match sync(parent) {
            // One that it may not read is not of its making.
            Err(Error::File { source, .. }) if source.kind() == io::ErrorKind::PermissionDenied => break,
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Names one life of the kernel's cache for a folder: this boot, and this attachment of the folder's disk.
pub fn boot(folder: &Path) -> String {
    #[cfg(test)]
    if let Some(boot) = super::power_cuts::model::boot() {
        return boot;
    }
    let read = |path: &str| fs::read_to_string(path).ok().map(|text| text.trim().to_owned());
    let attachment = fs::metadata(folder).ok().and_then(|it| {
        let disk = format!("/sys/dev/block/{}:{}", libc::major(it.dev()), libc::minor(it.dev()));
        read(&format!("{disk}/diskseq")).or_else(|| read(&format!("{disk}/../diskseq")))
    });
    format!("{}/{}", read("/proc/sys/kernel/random/boot_id").unwrap_or_default(), attachment.unwrap_or_default())
}

/// Whether two results of [`boot`] agree, as far as both processes were allowed to look.
pub fn is_same_boot(one: &str, other: &str) -> bool {
    one.split('/').zip(other.split('/')).all(|(one, other)| one == other || one.is_empty() || other.is_empty())
}

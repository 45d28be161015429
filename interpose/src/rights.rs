//! Naming the cause when a server has lost the use of MEAD's files by `setuid` or `chroot`.
//!
//! A process that is known to be a replica is told at the call. One that is started by hand may make the call before it
//! binds, so that is remembered for the error that comes then.

use crate::guard::inside;
use crate::{process, setup};
use once_cell::race::OnceRef;
use runtime::{Error, Place};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const CHROOT: &str = "chroot";

/// The first call that has changed the effective user.
static CHANGED_USER: OnceRef<'static, &str> = OnceRef::new();
static HAS_CHANGED_ROOT: AtomicBool = AtomicBool::new(false);
static HAS_TOLD: AtomicBool = AtomicBool::new(false);

fn remedy(call: &str) -> &'static str {
    if call == CHROOT { "run it without a chroot" } else { "start it as the user that it changes to" }
}

fn describe(place: &Place, call: &str, folder: &Path) -> String {
    let (service, folder, remedy) = (&place.service.name, folder.display(), remedy(call));
    format!("{service}: after {call}(), the server cannot use {folder}, which a replica needs; {remedy}")
}

fn user() -> libc::uid_t {
    // SAFETY: no preconditions.
    unsafe { libc::geteuid() }
}

/// The folder that this process, as a replica, needs and cannot use.
fn unusable_folder() -> Option<(&'static Place, &'static Path)> {
    let setup = setup::get().filter(|_| process::is_owner())?;
    let place = setup.place(process::own_service(setup)?).ok()?;
    Some((place, place.unusable_folder()?))
}

/// `plain` makes the real call of this name.
pub fn change(call: &'static &str, plain: impl FnOnce() -> libc::c_int) -> libc::c_int {
    // A folder that has yet to be made is unusable as well, and the call is not to blame for that.
    let (old_user, before) = (user(), inside(unusable_folder).flatten().map(|(_, folder)| folder));
    let result = plain();
    if result != 0 || !process::is_owner() {
        return result;
    }
    if *call == CHROOT {
        HAS_CHANGED_ROOT.store(true, Relaxed);
    } else if user() != old_user {
        let _ = CHANGED_USER.set(call);
    }
    inside(|| {
        let lost = unusable_folder().filter(|(_, folder)| Some(*folder) != before && !HAS_TOLD.swap(true, Relaxed));
        lost.inspect(|(place, folder)| log::error!("{}", describe(place, call, folder)));
    });
    result
}

/// A replica would make its folders anew inside a chroot, and there serve alone from an empty history.
pub fn check_root(place: &Place) -> Result<(), Error> {
    let may_be_made = |folder: &Path| folder == place.data_dir && folder.parent().is_some_and(Path::is_dir);
    match HAS_CHANGED_ROOT.load(Relaxed).then(|| place.unusable_folder()).flatten() {
        Some(folder) if !may_be_made(folder) => Err(Error::Failed(describe(place, CHROOT, folder))),
        _ => Ok(()),
    }
}

/// What to add to an error about the right to use a file. Empty unless the process has changed its user.
pub fn hint() -> String {
    let hint = |call: &&str| format!("; the process has changed its user with {call}(), so {}", remedy(call));
    CHANGED_USER.get().filter(|_| !HAS_TOLD.load(Relaxed)).map(hint).unwrap_or_default()
}

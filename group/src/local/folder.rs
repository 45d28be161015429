//! A channel's files: `table`, and for each held slot its mailbox `<slot>` and its FIFO `<slot>.fifo`.

use super::mailbox::{LANE, Mailbox};
use super::mapping::{Mapping, allocate};
use super::table::Table;
use crate::Error;
use crate::descriptor::Kept;
use std::ffi::CString;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const MAGIC: [u8; 8] = *b"MEADchan";
/// Covers the table, the mailbox and what is done with them.
const VERSION: u32 = 2;
const SET_UP_LIMIT: Duration = Duration::from_secs(5);

pub struct Folder {
    pub path: PathBuf,
    mode: u32,
    pub table: Mapping<Table>,
    /// Every user holds a shared lock, so whoever gets an exclusive one is alone.
    _lock: Kept<File>,
}

fn failed(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| Error::File { action, path: path.into(), source }
}

fn read_write() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

fn create(path: &Path, mode: u32) -> io::Result<File> {
    let file = read_write().create_new(true).mode(mode).open(path)?;
    // The host program's umask must not shut out the group.
    file.set_permissions(Permissions::from_mode(mode))?;
    Ok(file)
}

fn try_lock(file: &File, kind: i32) -> io::Result<bool> {
    // SAFETY: the call takes no pointer.
    match unsafe { libc::flock(file.as_raw_fd(), kind | libc::LOCK_NB) } {
        0 => Ok(true),
        _ => match io::Error::last_os_error() {
            error if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            error => Err(error),
        },
    }
}

impl Folder {
    pub fn open(dir: &Path, group: &str, mode: u32) -> Result<Self, Error> {
        // The host program may change its working directory.
        let path = std::path::absolute(dir).map_err(failed("find", dir))?.join(format!("{group}.channel"));
        let folder_mode = mode | (mode & 0o444) >> 2;
        match DirBuilder::new().mode(folder_mode).create(&path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            made => made.and_then(|()| fs::metadata(&path)).and_then(|made| {
                fs::set_permissions(&path, Permissions::from_mode(folder_mode | made.mode() & libc::S_ISGID))
            }),
        }
        .map_err(failed("create", &path))?;

        let table_path = path.join("table");
        let file = Self::lock_table(&path, &table_path, mode)?;
        let table = Mapping::new(&file).map_err(failed("map", &table_path))?;
        Ok(Self { path, mode, table, _lock: file })
    }

    fn lock_table(folder: &Path, path: &Path, mode: u32) -> Result<Kept<File>, Error> {
        let deadline = Instant::now() + SET_UP_LIMIT;
        loop {
            let file = match create(path, mode) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => read_write().open(path),
                made => made,
            };
            let file = Kept::new(file.map_err(failed("open", path))?);
            if try_lock(&file, libc::LOCK_EX).map_err(failed("lock", path))? {
                Self::start_afresh(folder, &file).map_err(failed("set up", path))?;
            }
            if try_lock(&file, libc::LOCK_SH).map_err(failed("lock", path))? {
                let mut stamp = [0; 12];
                file.read_at(&mut stamp, 0).map_err(failed("read", path))?;
                let found = u32::from_le_bytes([stamp[8], stamp[9], stamp[10], stamp[11]]);
                match found {
                    // Whoever was setting it up died.
                    _ if stamp == [0; 12] => {}
                    _ if stamp[..8] != MAGIC => return Err(Error::Foreign(path.into())),
                    VERSION => return Ok(file),
                    _ => return Err(Error::Version { path: path.into(), found, expected: VERSION }),
                }
            }
            if Instant::now() > deadline {
                return Err(Error::Locked(path.into()));
            }
            drop(file);
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn start_afresh(folder: &Path, table: &File) -> io::Result<()> {
        table.set_len(0)?;
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            if entry.file_name().as_bytes().first().is_some_and(u8::is_ascii_digit) {
                fs::remove_file(entry.path())?;
            }
        }
        allocate(table, 0, size_of::<Table>())?;
        table.write_all_at(&[&MAGIC[..], &VERSION.to_le_bytes()].concat(), 0)
    }

    fn mailbox_path(&self, slot: usize) -> PathBuf {
        self.path.join(slot.to_string())
    }

    fn fifo_path(&self, slot: usize) -> PathBuf {
        self.path.join(format!("{slot}.fifo"))
    }

    /// Makes the files of a slot that this process holds.
    pub fn create_slot_files(&self, slot: usize) -> Result<(Mapping<Mailbox>, Fifo), Error> {
        self.remove_slot_files(slot);
        let path = self.mailbox_path(slot);
        let file = create(&path, self.mode).map_err(failed("create", &path))?;
        allocate(&file, 0, Mailbox::lane_offset(0)).map_err(failed("reserve space for", &path))?;
        file.set_len(size_of::<Mailbox>() as u64).map_err(failed("extend", &path))?;
        let mailbox = Mapping::new(&file).map_err(failed("map", &path))?;

        let path = self.fifo_path(slot);
        Fifo::make(&path, self.mode).map_err(failed("create", &path))?;
        Ok((mailbox, self.fifo(slot)?))
    }

    /// Removes the files of a slot that this process holds.
    pub fn remove_slot_files(&self, slot: usize) {
        let _ = fs::remove_file(self.mailbox_path(slot));
        let _ = fs::remove_file(self.fifo_path(slot));
    }

    pub fn mailbox(&self, slot: usize) -> Result<Mapping<Mailbox>, Error> {
        let path = self.mailbox_path(slot);
        read_write().open(&path).and_then(|file| Mapping::new(&file)).map_err(failed("map", &path))
    }

    pub fn allocate_lane(&self, slot: usize, lane: usize) -> Result<(), Error> {
        let path = self.mailbox_path(slot);
        let file = read_write().open(&path).map_err(failed("open", &path))?;
        allocate(&file, Mailbox::lane_offset(lane), LANE).map_err(failed("reserve space in", &path))
    }

    pub fn fifo(&self, slot: usize) -> Result<Fifo, Error> {
        let path = self.fifo_path(slot);
        Ok(Fifo(Kept::new(read_write().open(&path).map_err(failed("open", &path))?)))
    }

    /// Tells every reader of a join or leave.
    pub fn ring_readers(&self) {
        for fifo in self.table.readers().filter_map(|reader| self.fifo(reader.slot).ok()) {
            fifo.ring();
        }
    }
}

/// A member's descriptor. It is open for reading too, so a write never raises SIGPIPE.
///
/// Raw system calls keep it clear of hooks and of thread cancellation.
pub struct Fifo(Kept<File>);

impl Fifo {
    fn make(path: &Path, mode: u32) -> io::Result<()> {
        let name = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: the name is a C string that outlives the call.
        if unsafe { libc::mkfifo(name.as_ptr(), mode) } != 0 {
            return Err(io::Error::last_os_error());
        }
        fs::set_permissions(path, Permissions::from_mode(mode))
    }

    /// Fails only if the FIFO is full, and so readable already.
    pub fn ring(&self) {
        // SAFETY: one byte is read from a live array.
        unsafe { libc::syscall(libc::SYS_write, self.0.as_raw_fd(), [0u8].as_ptr(), 1usize) };
    }

    pub fn drain(&self) {
        let mut bytes = [0u8; 256];
        // SAFETY: at most the array's length is written to it.
        while unsafe { libc::syscall(libc::SYS_read, self.0.as_raw_fd(), bytes.as_mut_ptr(), bytes.len()) } == 256 {}
    }
}

impl AsFd for Fifo {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

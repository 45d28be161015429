//! A file system that promises no more than POSIX does. It watches the syncs of one thread in a real folder, and makes
//! pictures of what a power cut could leave: each name and each sector that was not synced is kept or not, by chance.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const SECTOR: usize = 512;

/// The content of each file, by its path from the watched folder.
pub type Picture = BTreeMap<PathBuf, Vec<u8>>;
type Names = BTreeMap<OsString, u64>;

struct Model {
    root: u64,
    random: fastrand::Rng,
    /// Every inode that it has met. Keeping it open keeps its content, and its number from being reused.
    inodes: BTreeMap<u64, File>,
    synced_files: BTreeMap<u64, Vec<u8>>,
    synced_folders: BTreeMap<u64, Names>,
    pictures: Vec<Picture>,
}

thread_local! {
    static MODEL: RefCell<Option<Model>> = const { RefCell::new(None) };
    static BOOT: RefCell<Option<String>> = const { RefCell::new(None) };
}

fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl Model {
    fn meet(&mut self, path: &Path) -> u64 {
        let file = File::open(path).unwrap();
        let inode = file.metadata().unwrap().ino();
        self.inodes.entry(inode).or_insert(file);
        inode
    }

    fn names(&mut self, folder: u64) -> Names {
        let entries = fs::read_dir(path_of(&self.inodes[&folder])).into_iter().flatten().flatten();
        entries.map(|entry| (entry.file_name(), self.meet(&entry.path()))).collect()
    }

    fn content(&mut self, inode: u64) -> Vec<u8> {
        let new = fs::read(path_of(&self.inodes[&inode])).unwrap();
        let old = self.synced_files.get(&inode).cloned().unwrap_or_default();
        match self.random.u8(..4) {
            0 => old,
            1 => new,
            _ => {
                // The length may have reached the device without the data, or the other way round.
                let length = [old.len(), new.len(), new.len()][self.random.usize(..3)];
                let mut mixed = vec![0; length];
                for (sector, at) in mixed.chunks_mut(SECTOR).zip((0..).step_by(SECTOR)) {
                    let from = if at >= new.len() || self.random.u8(..3) == 0 { &old } else { &new };
                    sector.iter_mut().zip(from.iter().skip(at)).for_each(|(byte, kept)| *byte = *kept);
                }
                mixed
            }
        }
    }

    fn draw(&mut self, folder: u64, path: &Path, picture: &mut Picture) {
        let (old, new) = (self.synced_folders.get(&folder).cloned().unwrap_or_default(), self.names(folder));
        for name in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            let Some(&inode) = if self.random.bool() { &old } else { &new }.get(name) else { continue };
            if self.inodes[&inode].metadata().unwrap().is_dir() {
                self.draw(inode, &path.join(name), picture);
            } else {
                picture.insert(path.join(name), self.content(inode));
            }
        }
    }

    fn cut(&mut self) {
        let mut picture = Picture::new();
        self.draw(self.root, Path::new(""), &mut picture);
        self.pictures.push(picture);
    }
}

/// Begins to watch an empty folder. From now on this thread's stores start no thread to sync for them.
pub fn watch(folder: &Path, seed: u64) {
    let (inodes, synced_files, synced_folders, pictures) = Default::default();
    let random = fastrand::Rng::with_seed(seed);
    let mut model = Model { root: 0, random, inodes, synced_files, synced_folders, pictures };
    model.root = model.meet(folder);
    MODEL.set(Some(model));
}

pub fn stop_watching() {
    MODEL.set(None);
}

pub fn is_watching() -> bool {
    MODEL.with_borrow(Option::is_some)
}

/// Stands in for a sync, with a power cut just before it. False if this thread is not watched.
pub fn record_sync(file: &File) -> bool {
    let record = |model: &mut Model| {
        model.cut();
        let inode = model.meet(&path_of(file));
        if file.metadata().unwrap().is_dir() {
            let names = model.names(inode);
            model.synced_folders.insert(inode, names);
        } else {
            model.synced_files.insert(inode, fs::read(path_of(file)).unwrap());
        }
    };
    MODEL.with_borrow_mut(|model| model.as_mut().map(record).is_some())
}

/// Whether the device has this file's inode, with its times.
pub fn was_synced(path: &Path) -> bool {
    let inode = fs::metadata(path).unwrap().ino();
    MODEL.with_borrow(|model| model.as_ref().unwrap().synced_files.contains_key(&inode))
}

/// One picture for each sync since the last call.
pub fn cuts_so_far() -> Vec<Picture> {
    MODEL.with_borrow_mut(|model| std::mem::take(&mut model.as_mut().unwrap().pictures))
}

pub fn cut_now() -> Picture {
    MODEL.with_borrow_mut(|model| model.as_mut().map(|model| (model.cut(), model.pictures.pop()))).unwrap().1.unwrap()
}

/// Gives this thread's stores another boot id.
pub fn reboot() {
    BOOT.set(Some(format!("boot after {:?}", boot().map(|it| crc32fast::hash(it.as_bytes())))));
}

pub fn boot() -> Option<String> {
    BOOT.with_borrow(Clone::clone)
}

//! Recovery from whatever a power cut can leave.

pub mod model;

use super::tests::{change, in_memory, killed, log_of, place_with, read_all};
use super::*;
use model::Picture;

/// Each entry's hash names its epoch's history, so that a mixture of two shows.
fn entry(epoch: u64, index: u64) -> Stored {
    let size = 20 + index as usize * 131 % 700;
    Stored {
        tip: Tip { epoch, index: Index(index), hash: index * 7 + epoch },
        bytes: vec![index as u8 | 1; size].into(),
    }
}

/// A checkpoint's bytes are its epoch, its index, and the index of the one that it follows or 0.
fn checkpoint(at: Tip, base: u64) -> Bytes {
    [at.epoch, at.index.0, base].map(u64::to_le_bytes).concat().repeat(40).into()
}

/// MEAD has to make each folder below `disk` itself.
fn place_on_disk(folder: &Path, durability: &str) -> Place {
    place_with(folder, "data_dir = 'disk/deep/data'", &format!("durability = '{durability}'"))
}

fn watched(durability: &str, seed: u64) -> (tempfile::TempDir, Place) {
    let folder = in_memory();
    let place = place_on_disk(folder.path(), durability);
    fs::create_dir(folder.path().join("disk")).unwrap();
    model::watch(&folder.path().join("disk"), seed);
    (folder, place)
}

#[track_caller]
fn assert_on_device(place: &Place, names: &[&str]) {
    for picture in (0..20).map(|_| model::cut_now()) {
        for name in names {
            let (found, bytes) =
                (picture.get(&Path::new("deep/data/bank").join(name)), fs::read(place.data_dir.join(name)));
            assert!(found == Some(&bytes.unwrap()), "{name} is not on the device");
        }
    }
}

/// The end of the history that a new process finds, once that history is seen to be whole.
fn recover(picture: &Picture, durability: &str) -> (Tip, u64) {
    let folder = in_memory();
    for (path, bytes) in picture {
        let path = folder.path().join("disk").join(path);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
    }
    let place = place_on_disk(folder.path(), durability);
    for copy in copies(&place, &place.data_dir).unwrap_or_default() {
        assert_eq!(Survey::of(&copy, |_| Ok(())).unwrap().damage, None);
    }
    let mut store = DiskStore::open(&place).unwrap();
    store.claim().unwrap();
    let mut tip = Tip::default();
    for bytes in store.checkpoints_after(tip).unwrap() {
        let [epoch, index, base] = [0, 8, 16].map(|at| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap()));
        assert_eq!(base, tip.index.0, "the chain has a gap");
        tip = entry(epoch, index).tip;
    }
    for found in read_all(&mut store, tip.index.0 + 1) {
        assert_eq!(found, entry(if tip.epoch == 0 { found.tip.epoch } else { tip.epoch }, tip.index.0 + 1));
        tip = found.tip;
    }
    (tip, store.promised().unwrap())
}

/// One host's life, with what it may no longer lose.
struct Life {
    place: Place,
    store: DiskStore,
    random: fastrand::Rng,
    tip: Tip,
    checkpoint: u64,
    kept: Tip,
    promised: u64,
    kept_promise: u64,
}

impl Life {
    fn append(&mut self) {
        let next = entry(self.tip.epoch, self.tip.index.0 + 1);
        self.tip = next.tip;
        self.store.append(next);
    }

    fn save_checkpoint(&mut self, index: u64, full: bool) {
        let at = entry(self.tip.epoch, index).tip;
        self.store.save_checkpoint(at, checkpoint(at, if full { 0 } else { self.checkpoint }), full).unwrap();
        (self.tip, self.checkpoint) = (self.tip.max(at), index);
    }

    /// The history of a later epoch, which shares nothing with the one before.
    fn begin_another_history(&mut self) {
        (self.tip, self.checkpoint) = (Tip { epoch: self.tip.epoch + 1, ..Tip::default() }, 0);
        (0..self.random.u8(1..5)).for_each(|_| self.append());
        self.store.commit().unwrap();
    }

    /// Returns whether the step is one that a holder takes while it serves.
    fn step(&mut self) -> bool {
        let syncs = self.place.service.policy.durability == Durability::Fsync;
        let (step, last) = (self.random.u8(..20), self.tip.index.0);
        match step {
            0..=6 => self.append(),
            7 | 8 => self.store.commit().unwrap(),
            9 => self.store.flush().unwrap(),
            10..=12 if last > self.checkpoint => {
                let (index, full) = (self.random.u64(self.checkpoint + 1..=last), self.random.u8(..3) == 0);
                self.save_checkpoint(index, full || self.checkpoint == 0);
            }
            13 => {
                self.promised += 1;
                self.store.promise(self.promised).unwrap();
                self.kept_promise = if syncs { self.promised } else { 0 };
                self.store.settle().unwrap();
            }
            14 | 15 => self.store.copy.sync().unwrap(),
            16 => self.save_checkpoint(last + 5, true),
            17 => {
                self.store.start_over().unwrap();
                self.begin_another_history();
                assert!(self.store.share().unwrap());
                self.store.settle().unwrap();
                self.store.release();
            }
            18 => {
                // A sibling has come further, and this copy is replaced with that one's.
                self.store.copy.sync().unwrap();
                let own = std::mem::replace(&mut self.store, DiskStore::open(&self.place).unwrap());
                self.store.copy.clear().unwrap();
                self.begin_another_history();
                if self.random.bool() {
                    self.save_checkpoint(1, true);
                    self.store.copy.sync().unwrap();
                    self.append();
                    self.store.commit().unwrap();
                }
                let _sibling = std::mem::replace(&mut self.store, own);
                assert_eq!(self.store.claim().unwrap(), Claim::Replaced);
                self.store.release();
            }
            _ => {}
        }
        if self.tip.index > Index(0) && ((14..=18).contains(&step) || syncs && (7..=9).contains(&step)) {
            self.kept = self.tip;
        }
        step <= 13
    }
}

fn survives_power_cuts(durability: &str) {
    for seed in 0..16 {
        let (_folder, place) = watched(durability, seed);
        let (store, random) = (DiskStore::open(&place).unwrap(), fastrand::Rng::with_seed(seed));
        let (tip, kept) = (Tip { epoch: 1, ..Tip::default() }, Tip::default());
        let mut life = Life { place, store, random, tip, checkpoint: 0, kept, promised: 0, kept_promise: 0 };
        let mut cuts: Vec<_> = model::cuts_so_far().into_iter().map(|picture| (picture, kept, 0)).collect();
        for _ in 0..30 {
            let (kept, kept_promise, is_serving) = (life.kept, life.kept_promise, life.step());
            let during = model::cuts_so_far();
            assert!(during.is_empty() || !is_serving || durability == "fsync", "seed {seed}: a sync while serving");
            cuts.extend(during.into_iter().map(|picture| (picture, kept, kept_promise)));
            cuts.extend([(); 2].map(|()| (model::cut_now(), life.kept, life.kept_promise)));
        }
        drop(life);
        model::stop_watching();
        for (number, (picture, kept, kept_promise)) in cuts.iter().enumerate() {
            // Without one, only the look of the holes tells them from damage.
            if number == cuts.len() / 2 {
                model::reboot();
            }
            let (tip, promised) = recover(picture, durability);
            let sizes: Vec<_> = picture.iter().map(|(path, bytes)| (path, bytes.len())).collect();
            assert!(tip >= *kept, "seed {seed}: the history ends at {tip:?}, before {kept:?}: {sizes:?}");
            assert!(promised >= *kept_promise, "seed {seed}: the promise {kept_promise} is now {promised}");
        }
    }
}

#[test]
fn a_power_cut_at_any_moment_costs_only_what_was_not_yet_synced_and_serving_syncs_nothing() {
    survives_power_cuts("disk");
}

#[test]
fn with_fsync_a_power_cut_at_any_moment_costs_nothing_that_was_committed_or_promised() {
    survives_power_cuts("fsync");
}

#[test]
fn a_clean_stop_brings_the_tail_the_promise_and_the_identity_to_the_device() {
    let (_folder, place) = watched("disk", 0);
    DiskStore::open(&place).unwrap().promise(9).unwrap();
    place.remember_identity(crate::Identity { pid: 1, birth: 1, seed: [1; 32] }).unwrap();
    killed(&place);
    stop_cleanly(&place).unwrap();
    assert_on_device(&place, &["identity", "promise", "standing", "copy-1/tail"]);
}

#[test]
fn a_new_identity_is_on_the_device_once_its_first_copy_is() {
    let (_folder, place) = watched("disk", 0);
    place.propose_identity().unwrap();
    drop(DiskStore::open(&place).unwrap());
    assert_on_device(&place, &["identity"]);
}

#[test]
fn with_fsync_what_lets_a_host_vote_is_on_the_device_before_it_serves() {
    let (_folder, place) = watched("fsync", 0);
    DiskStore::open(&place).unwrap().settle().unwrap();
    assert!(model::was_synced(&place.data_dir.join("seal")));
    assert_on_device(&place, &["seal", "standing"]);
}

#[test]
fn entries_beyond_a_hole_do_not_come_back_in_a_second_power_cut() {
    let (_folder, place) = watched("disk", 0);
    let mut store = DiskStore::open(&place).unwrap();
    (1..=9).for_each(|index| store.append(entry(1, index)));
    let copy = store.copy.folder.clone();
    drop(store);
    synced::Writer::open(&copy, place.access).unwrap().write(Tip::default()).unwrap();
    change(&log_of(&place, 1), |bytes| bytes[1024..1536].fill(0));

    let mut store = DiskStore::open(&place).unwrap();
    assert_eq!(read_all(&mut store, 1), [1, 2, 3].map(|index| entry(1, index)));
    let dropped = format::Frame::encode(entry(1, 9).tip, &entry(1, 9).bytes);
    for _ in 0..20 {
        assert!(!model::cut_now().values().any(|file| file.windows(dropped.len()).any(|bytes| bytes == dropped)));
    }
}

#[test]
fn a_hole_in_what_was_synced_is_damage_even_after_a_reboot() {
    let folder = in_memory();
    let place = place_with(folder.path(), "", "");
    let mut store = DiskStore::open(&place).unwrap();
    (1..=9).for_each(|index| store.append(entry(1, index)));
    store.flush().unwrap();
    // The syncer's own thread does this.
    let copy = store.copy.folder.clone();
    let began = std::time::Instant::now();
    while synced::Synced::read(&copy).unwrap().is_none_or(|synced| synced.tip != entry(1, 9).tip) {
        assert!(began.elapsed().as_secs() < 60, "the log was never synced");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    drop(store);
    change(&log_of(&place, 1), |bytes| bytes[1024..1536].fill(0));
    model::reboot();
    assert!(DiskStore::open(&place).unwrap().claim().unwrap_err().0.contains("is damaged at offset"));
}

use super::*;
use proptest::prelude::*;
use tempfile::TempDir;

fn place_in(folder: &Path) -> Place {
    place_with(folder, "", "")
}

/// With more keys for the whole file, and for the service.
pub fn place_with(folder: &Path, general: &str, service: &str) -> Place {
    let file = folder.join("mead.toml");
    fs::write(&file, format!("run_dir = 'run'\n{general}\n[service.bank]\nendpoint = '127.0.0.1:7001'\n{service}"))
        .unwrap();
    let config = knobs::Config::load(&file).unwrap();
    Place::new(&config, &config.services[0]).unwrap()
}

fn entry(index: u64, size: usize) -> Stored {
    Stored { tip: Tip { epoch: 1, index: Index(index), hash: index * 7 }, bytes: vec![index as u8 | 1; size].into() }
}

fn entries(indices: std::ops::RangeInclusive<u64>) -> Vec<Stored> {
    indices.map(|index| entry(index, 60)).collect()
}

pub fn filled(place: &Place, last: u64) -> DiskStore {
    let mut store = DiskStore::open(place).unwrap();
    entries(1..=last).into_iter().for_each(|entry| store.append(entry));
    store.commit().unwrap();
    store
}

pub fn read_all(store: &mut DiskStore, mut from: u64) -> Vec<Stored> {
    let mut all = Vec::new();
    loop {
        let batch = store.read(Index(from), 500).unwrap();
        let Some(last) = batch.last() else { return all };
        from = last.tip.index.0 + 1;
        all.extend(batch);
    }
}

pub fn log_of(place: &Place, copy: u32) -> PathBuf {
    place.data_dir.join(format!("copy-{copy}/log-{:020}", 1))
}

/// Where an entry of `entries` begins.
fn offset_of(index: usize) -> usize {
    format::FILE_HEADER + (index - 1) * (format::FRAME_HEADER + 60)
}

pub fn change(path: &Path, edit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    edit(&mut bytes);
    fs::write(path, &bytes).unwrap();
    bytes
}

fn recovered(place: &Place) -> Result<Vec<Stored>, String> {
    let mut store = DiskStore::open(place).map_err(|error| error.to_string())?;
    store.claim().map_err(|error| error.0)?;
    Ok(read_all(&mut store, 1))
}

#[test]
fn a_last_entry_torn_at_any_byte_is_dropped_and_the_log_goes_on() {
    for length in offset_of(3)..offset_of(4) {
        let folder = TempDir::new().unwrap();
        let place = place_in(folder.path());
        drop(filled(&place, 3));
        change(&log_of(&place, 1), |bytes| bytes.truncate(length));
        let mut store = DiskStore::open(&place).unwrap();
        assert_eq!(read_all(&mut store, 1), entries(1..=2), "cut at {length}");
        store.append(entry(3, 60));
        store.commit().unwrap();
        drop(store);
        assert_eq!(recovered(&place), Ok(entries(1..=3)));
    }
}

#[test]
fn damage_at_any_byte_before_the_end_is_refused_with_file_and_offset_and_left_as_it_is() {
    for at in 0..offset_of(3) {
        let folder = TempDir::new().unwrap();
        let place = place_in(folder.path());
        drop(filled(&place, 3));
        let damaged = change(&log_of(&place, 1), |bytes| bytes[at] ^= 0x10);
        let offset = [offset_of(2), offset_of(1), 0].into_iter().find(|start| *start <= at).unwrap();
        match recovered(&place) {
            // Every entry can still be read.
            Ok(all) if offset == 0 => assert_eq!(all, entries(1..=3)),
            outcome => {
                let error = outcome.unwrap_err();
                assert!(
                    error.contains(&format!("{} is damaged at offset {offset}", log_of(&place, 1).display())),
                    "{error}"
                );
            }
        }
        assert_eq!(fs::read(log_of(&place, 1)).unwrap(), damaged);
    }
}

#[test]
fn recovery_takes_the_longest_copy_even_while_another_process_holds_it() {
    let folder = TempDir::new().unwrap();
    let place = place_in(folder.path());
    let (short, _long) = (filled(&place, 2), filled(&place, 9));
    drop(short);
    assert_eq!(recovered(&place), Ok(entries(1..=9)));
}

#[test]
fn a_shorter_whole_copy_is_completed_from_beyond_the_damage_in_a_longer_one() {
    let folder = TempDir::new().unwrap();
    let place = place_in(folder.path());
    drop((filled(&place, 9), filled(&place, 5)));
    change(&log_of(&place, 1), |bytes| bytes[offset_of(2) + 50] ^= 1);
    assert_eq!(recovered(&place), Ok(entries(1..=9)));
}

#[test]
fn a_whole_copy_that_ends_before_the_damage_is_not_taken_for_the_history() {
    let folder = TempDir::new().unwrap();
    let place = place_in(folder.path());
    drop((filled(&place, 9), filled(&place, 2)));
    change(&log_of(&place, 1), |bytes| bytes[offset_of(6) + 50] ^= 1);
    assert!(recovered(&place).unwrap_err().contains("no other copy on this host has what follows"));
}

#[test]
fn a_file_from_a_later_version_is_refused_and_not_taken_for_damage() {
    let folder = TempDir::new().unwrap();
    let place = place_in(folder.path());
    drop(filled(&place, 1));
    change(&log_of(&place, 1), |bytes| {
        bytes[8] = 2;
        let crc = crc32fast::hash(&bytes[..12]);
        bytes[12..16].copy_from_slice(&crc.to_le_bytes());
    });
    assert!(recovered(&place).unwrap_err().contains("has format version 2"));
}

#[test]
fn only_one_holder_speaks_for_a_host_and_none_while_another_serves() {
    let folder = TempDir::new().unwrap();
    let place = place_in(folder.path());
    let (mut one, mut other) = (filled(&place, 1), filled(&place, 1));
    assert_eq!(
        (one.claim().unwrap(), other.claim().unwrap(), other.share().unwrap()),
        (Claim::Kept, Claim::Busy, false)
    );
    assert!(one.share().unwrap());
    assert_eq!((other.claim().unwrap(), other.share().unwrap()), (Claim::Busy, true));
    drop(one);
    assert_eq!(other.claim().unwrap(), Claim::Kept);
}

/// The files as a kill leaves them: entries 1 and 2 are in the log, and 3 to 5 are only committed.
pub fn killed(place: &Place) -> PathBuf {
    drop(filled(place, 2));
    let mut store = DiskStore::open(place).unwrap();
    for entry in entries(3..=5) {
        store.append(entry);
        store.commit().unwrap();
    }
    let [tail, synced] = [tail::NAME, synced::NAME].map(|name| log_of(place, 1).with_file_name(name));
    let files = [log_of(place, 1), tail, synced];
    let contents = files.each_ref().map(|path| fs::read(path).unwrap());
    assert_eq!(contents[0].len(), offset_of(3), "a commit wrote to the log");
    drop(store);
    files.iter().zip(contents).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    files[1].clone()
}

/// On a file system where the tail is used.
pub fn in_memory() -> TempDir {
    TempDir::new_in("/dev/shm").unwrap()
}

#[test]
fn committed_entries_outlive_a_kill_at_any_byte_of_their_way_to_the_log() {
    let whole = {
        let folder = in_memory();
        let place = place_in(folder.path());
        drop(filled(&place, 5));
        fs::read(log_of(&place, 1)).unwrap()
    };
    for length in offset_of(3)..=whole.len() {
        let folder = in_memory();
        let place = place_in(folder.path());
        let tail = killed(&place);
        fs::write(log_of(&place, 1), &whole[..length]).unwrap();
        assert_eq!(recovered(&place), Ok(entries(1..=5)), "cut at {length}");
        fs::remove_file(tail).unwrap();
        assert_eq!(recovered(&place), Ok(entries(1..=5)), "recovery left them in the tail");
    }
}

#[test]
fn a_tail_that_format_version_1_stored_opens_whole() {
    let folder = TempDir::new().unwrap();
    let place = place_in(folder.path());
    let copy = place.data_dir.join("copy-1");
    fs::create_dir_all(&copy).unwrap();
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/stored/1-tail")).unwrap().flatten() {
        fs::copy(file.path(), copy.join(file.file_name())).unwrap();
    }
    assert_eq!(recovered(&place), Ok(entries(1..=5)));
}

#[test]
fn a_tail_counts_up_to_its_first_torn_entry() {
    let folder = in_memory();
    let place = place_in(folder.path());
    change(&killed(&place), |bytes| bytes[format::FRAME_HEADER + offset_of(2) + 50] ^= 1);
    assert_eq!(recovered(&place), Ok(entries(1..=3)));
}

#[test]
fn a_tail_that_does_not_follow_the_log_is_left_out_as_after_a_power_cut() {
    let other = Stored { tip: Tip { hash: 1, ..entry(2, 60).tip }, ..entry(2, 60) };
    for second in [None, Some(other)] {
        let folder = in_memory();
        let place = place_in(folder.path());
        // Without that file, only the tail can show that entries are gone.
        fs::remove_file(killed(&place).with_file_name(synced::NAME)).unwrap();
        change(&log_of(&place, 1), |bytes| {
            bytes.truncate(offset_of(2));
            if let Some(Stored { tip, bytes: payload }) = &second {
                bytes.extend(format::Frame::encode(*tip, payload).iter().chain(payload));
            }
        });
        let survey = Survey::of(&place.data_dir.join("copy-1"), |_| Ok(())).unwrap();
        assert_eq!(survey.held.index > survey.tip.index, second.is_none());
        assert_eq!(recovered(&place), Ok([entry(1, 60)].into_iter().chain(second).collect()));
    }
}

#[test]
fn a_write_that_fails_leaves_a_torn_end_and_no_damage() {
    let folder = in_memory();
    let place = place_in(folder.path());
    let mut store = filled(&place, 3);
    let read_only = group::descriptor::Kept::new(fs::File::open(log_of(&place, 1)).unwrap());
    let writable = store.copy.file.replace(read_only);
    store.append(entry(4, tail::ROOM));
    assert!(store.commit().is_err());
    store.copy.file = writable;
    drop(store);
    assert_eq!(recovered(&place), Ok(entries(1..=3)));
    assert!(!place.data_dir.join("copy-2").exists(), "the copy was taken for damaged");
}

#[derive(Clone, Debug)]
enum Step {
    Append(usize),
    Checkpoint {
        back: u64,
        full: bool,
    },
    Read(u64),
    Reopen,
    /// Commits, and looks at what a kill would leave.
    Survey,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => prop_oneof![1..200usize, 1..100_000usize].prop_map(Step::Append),
        1 => (0..5u64, any::<bool>()).prop_map(|(back, full)| Step::Checkpoint { back, full }),
        3 => (0..30u64).prop_map(Step::Read),
        1 => Just(Step::Reopen),
        3 => Just(Step::Survey),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_disk_gives_back_what_memory_would(steps in proptest::collection::vec(step(), 1..80)) {
        let folder = TempDir::new().unwrap();
        let place = place_in(folder.path());
        let (mut disk, mut memory) = (DiskStore::open(&place).unwrap(), replicator_core::MemoryStore::default());
        let (mut last, mut checkpoint) = (0, 0);
        for step in steps {
            match step {
                Step::Append(size) => {
                    last += 1;
                    disk.append(entry(last, size));
                    memory.append(entry(last, size));
                }
                Step::Checkpoint { back, full } if last > checkpoint + back => {
                    let full = full || checkpoint == 0;
                    checkpoint = last - back;
                    let Stored { tip, bytes } = entry(checkpoint, 30);
                    disk.save_checkpoint(tip, bytes.clone(), full).unwrap();
                    memory.save_checkpoint(tip, bytes, full).unwrap();
                }
                Step::Checkpoint { .. } => {}
                Step::Read(back) => {
                    let from = last.saturating_sub(back).max(checkpoint + 1);
                    prop_assert_eq!(read_all(&mut disk, from), memory.read(Index(from), usize::MAX).unwrap());
                }
                Step::Survey => {
                    disk.commit().unwrap();
                    let survey = Survey::of(&disk.copy.folder, |_| Ok(())).unwrap();
                    prop_assert_eq!((survey.tip, survey.damage), (memory.tip(), None));
                }
                Step::Reopen => {
                    disk.commit().unwrap();
                    drop(disk);
                    disk = DiskStore::open(&place).unwrap();
                    prop_assert_eq!(disk.checkpoints_after(Tip::default()).unwrap(), memory.checkpoints_after(Tip::default()).unwrap());
                }
            }
        }
    }
}

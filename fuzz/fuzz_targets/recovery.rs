//! Recovery from damaged copies either refuses, or gives a beginning of the history with nothing in it changed.

#![no_main]

use replicator_core::{Index, Store, Stored, Tip};
use runtime::Place;
use runtime::store::DiskStore;
use std::fs;

#[derive(Debug, arbitrary::Arbitrary)]
enum Step {
    Append(u8),
    Commit,
    Flush,
    Checkpoint { is_full: bool },
}

#[derive(Debug, arbitrary::Arbitrary)]
enum Harm {
    Remove,
    Cut(u16),
    Flip(u16, u8),
    Zero(u16, u8),
}

#[derive(Debug, arbitrary::Arbitrary)]
struct Input {
    steps: Vec<Step>,
    /// How many of the steps a second copy has taken.
    lagging: u8,
    /// Each picks a file.
    harms: Vec<(u8, Harm)>,
}

fn write(store: &mut DiskStore, steps: &[Step]) -> Vec<Stored> {
    let (mut history, mut checkpoint) = (Vec::<Stored>::new(), Index(0));
    for step in steps {
        match (step, history.last()) {
            (Step::Append(size), _) => {
                let index = history.len() as u64 + 1;
                let tip = Tip { epoch: 1, index: Index(index), hash: index * 7 };
                history.push(Stored { tip, bytes: vec![index as u8; usize::from(*size)].into() });
                store.append(history[history.len() - 1].clone());
            }
            (Step::Commit, _) => store.commit().unwrap(),
            (Step::Flush, _) => store.flush().unwrap(),
            (Step::Checkpoint { is_full }, Some(last)) if last.tip.index > checkpoint => {
                let bytes = last.tip.index.0.to_le_bytes().to_vec().into();
                store.save_checkpoint(last.tip, bytes, *is_full || checkpoint == Index(0)).unwrap();
                checkpoint = last.tip.index;
            }
            (Step::Checkpoint { .. }, _) => {}
        }
    }
    history
}

fn harm(files: &mut Vec<(std::path::PathBuf, Vec<u8>)>, pick: usize, harm: &Harm) {
    let Some(pick) = pick.checked_rem(files.len()) else { return };
    let bytes = &mut files[pick].1;
    match *harm {
        Harm::Remove => drop(files.remove(pick)),
        Harm::Cut(length) => bytes.truncate(length.into()),
        Harm::Flip(at, bits) => bytes.iter_mut().skip(at.into()).take(1).for_each(|byte| *byte ^= bits),
        Harm::Zero(at, count) => bytes.iter_mut().skip(at.into()).take(count.into()).for_each(|byte| *byte = 0),
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("mead.toml");
    fs::write(&file, "run_dir = 'run'\n[service.bank]\nendpoint = '127.0.0.1:7001'\n").unwrap();
    let config = knobs::Config::load(&file).unwrap();
    let place = Place::new(&config, &config.services[0]).unwrap();

    let mut stores = [DiskStore::open(&place).unwrap(), DiskStore::open(&place).unwrap()];
    let history = write(&mut stores[0], &input.steps);
    write(&mut stores[1], &input.steps[..input.steps.len().min(input.lagging.into())]);
    // The files are read while the stores live, as a kill would leave them.
    let list = |folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = || ["copy-1", "copy-2"].into_iter().flat_map(|copy| list(place.data_dir.join(copy)));
    let mut files: Vec<_> = paths().map(|path| (path.clone(), fs::read(path).unwrap())).collect();
    files.sort();
    drop(stores);
    paths().for_each(|path| fs::remove_file(path).unwrap());
    input.harms.iter().for_each(|(pick, it)| harm(&mut files, usize::from(*pick), it));
    files.into_iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());

    let mut store = DiskStore::open(&place).unwrap();
    if store.claim().is_err() {
        return assert!(!input.harms.is_empty(), "unharmed files were refused");
    }
    let checkpoint = store.checkpoints_after(Tip::default()).unwrap().pop();
    let mut reached = checkpoint.map_or(0, |bytes| u64::from_le_bytes(bytes[..].try_into().unwrap())) as usize;
    loop {
        let entries = store.read(Index(reached as u64 + 1), 0).unwrap();
        if entries.is_empty() {
            break;
        }
        assert_eq!(entries, history[reached..reached + entries.len()]);
        reached += entries.len();
    }
    let last_commit = input.steps.iter().rposition(|step| matches!(step, Step::Commit | Step::Flush)).unwrap_or(0);
    let committed = input.steps[..last_commit].iter().filter(|step| matches!(step, Step::Append(_))).count();
    assert!(reached >= committed || !input.harms.is_empty(), "only {reached} of {committed} entries are left");
});

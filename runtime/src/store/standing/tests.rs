use super::super::power_cuts::model::reboot;
use super::super::tests::{change, filled, log_of, place_with};
use super::super::{DiskStore, stop_cleanly};
use super::*;
use replicator_core::Store;
use tempfile::TempDir;

/// A host that has served five entries, and whose process has ended.
fn served(service: &str) -> (TempDir, Place) {
    let folder = TempDir::new().unwrap();
    let place = place_with(folder.path(), "", service);
    filled(&place, 5).settle().unwrap();
    (folder, place)
}

fn standing(place: &Place) -> Standing {
    let mut store = DiskStore::open(place).unwrap();
    store.claim().unwrap();
    store.standing().unwrap()
}

fn shell(folder: &TempDir, place: &Place, script: &str) {
    let mut command = std::process::Command::new("sh");
    assert!(command.args(["-ec", script]).current_dir(folder).env("D", &place.data_dir).status().unwrap().success());
}

fn among(folder: &TempDir, others: &[&str]) -> Place {
    let own = place_with(folder.path(), "", "").host;
    let hosts: Vec<_> = others.iter().copied().chain([own.as_str()]).collect();
    place_with(folder.path(), &format!("[engine]\nkind = 'corosync'\nhosts = {hosts:?}"), "")
}

#[test]
fn a_new_host_votes_only_once_it_has_served_however_much_it_has_copied() {
    let folder = TempDir::new().unwrap();
    let place = place_with(folder.path(), "", "");
    drop(filled(&place, 5));
    assert_eq!(standing(&place), Lapse::Empty.into());
    DiskStore::open(&place).unwrap().settle().unwrap();
    assert!(standing(&place).may_vote());
}

#[test]
fn files_of_a_version_without_this_one_vote() {
    let folder = TempDir::new().unwrap();
    let place = place_with(folder.path(), "data_dir = 'data'", "");
    shell(&folder, &place, concat!("cp -R ", env!("CARGO_MANIFEST_DIR"), "/../tests/stored/1-log data"));
    // The second process finds what the first has added.
    (0..2).for_each(|_| assert!(standing(&place).may_vote()));
}

#[test]
fn a_backup_does_not_vote_however_it_is_put_back() {
    let ways = [
        ("cp -a $D old", "rm -r $D; cp -a old $D"),
        ("cp -a $D old", "rm -r $D; mv old $D"),
        ("cp -a $D old", "cp -a old/. $D"),
        ("cp -a $D old", "cp -R old/. $D"),
        ("cp -al $D old", "rm -r $D; mv old $D"),
        ("tar -C $D -cf old .", "tar -C $D -xf old"),
    ];
    for (back_up, restore) in ways {
        let (folder, place) = served("");
        // Times of change are coarse, so the backup must not share a tick with the seal.
        shell(&folder, &place, &format!("until touch now && [ now -nt $D/seal ]; do :; done; {back_up}; {restore}"));
        (0..2).for_each(|_| assert_eq!(standing(&place), Lapse::Restored.into(), "{restore}"));
    }
}

#[test]
fn taking_a_backup_or_moving_the_folder_back_and_forth_costs_no_vote() {
    let (folder, place) = served("");
    shell(&folder, &place, "cp -a $D old; tar -C $D -cf old.tar .; mv $D away; mv away $D");
    assert!(standing(&place).may_vote());
}

#[test]
fn a_host_that_lacks_part_of_its_files_does_not_vote() {
    // The last is what rsync does with a backup of a running service: it replaces only the files that differ.
    let harms =
        ["mv $D/copy-1 damaged", "rm $D/standing", "rm $D/copy-1/log-*", "cd $D/copy-1; cp synced s; mv s synced"];
    for harm in harms {
        let (folder, place) = served("");
        shell(&folder, &place, harm);
        (0..2).for_each(|_| assert_eq!(standing(&place), Lapse::Incomplete.into(), "{harm}"));
    }
}

#[test]
fn a_host_whose_newest_copy_has_lost_its_end_does_not_vote_with_an_older_one() {
    let (_folder, place) = served("");
    let _in_use = (DiskStore::open(&place).unwrap(), filled(&place, 9).settle().unwrap());
    change(&log_of(&place, 2), |bytes| bytes.truncate(bytes.len() - 200));
    drop(_in_use);
    assert_eq!(standing(&place), Lapse::Incomplete.into());
}

#[test]
fn a_reboot_costs_the_vote_unless_everything_was_synced() {
    for (service, is_stopped, lapse) in
        [("", false, Some(Lapse::PowerCut)), ("", true, None), ("durability = 'fsync'", false, None)]
    {
        let (_folder, place) = served(service);
        if is_stopped {
            stop_cleanly(&place).unwrap();
        }
        reboot();
        assert_eq!(standing(&place).lapse, lapse, "{service}, stopped: {is_stopped}");
    }
}

#[test]
fn a_stop_is_not_clean_while_a_holder_runs_and_does_not_outlast_the_next_start() {
    let (_folder, place) = served("");
    let holder = DiskStore::open(&place).unwrap();
    stop_cleanly(&place).unwrap();
    drop(holder);
    reboot();
    assert_eq!(standing(&place), Lapse::PowerCut.into());

    DiskStore::open(&place).unwrap().settle().unwrap();
    stop_cleanly(&place).unwrap();
    drop(DiskStore::open(&place).unwrap());
    reboot();
    assert_eq!(standing(&place), Lapse::PowerCut.into());
}

#[test]
fn a_host_knows_among_which_hosts_it_last_served_whatever_their_order_or_engine() {
    let (folder, alone) = served("");
    let three = among(&folder, &["!a", "!b"]);
    assert_eq!(standing(&three), Standing { lapse: None, former_hosts: vec![alone.host.clone()] });
    DiskStore::open(&three).unwrap().settle().unwrap();
    assert!(standing(&among(&folder, &["!b", "!a"])).may_vote());
    assert_eq!(standing(&among(&folder, &["!a", "!c"])).former_hosts, three.hosts);
    assert_eq!(standing(&alone), Lapse::LeftOthers.into());
}

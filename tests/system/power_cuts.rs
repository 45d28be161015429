//! A power cut under a real file system. A copy of a mounted image is what the device holds when the power fails.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use system_tests::{Lab, paths, wait_until};

/// Unmounts the lab's `data` when it is dropped.
struct Disk<'a>(&'a Lab);

impl<'a> Disk<'a> {
    fn mount(lab: &'a Lab, image: &str) -> Self {
        fs::create_dir_all(lab.path("data")).unwrap();
        lab.run(lab.command("mount").args(["-o", "loop", image, "data"])).success();
        Self(lab)
    }

    fn format(lab: &'a Lab, kind: &str) -> Self {
        fs::File::create(lab.path("image")).and_then(|image| image.set_len(320 << 20)).unwrap();
        lab.run(lab.command(format!("mkfs.{kind}")).args(["-q", "image"])).success();
        Self::mount(lab, "image")
    }

    fn cut_power(self) -> Self {
        let lab = self.0;
        lab.kill_everything();
        fs::remove_dir_all(lab.path("run")).unwrap();
        // Any other program's sync commits the journal, and with it each renaming and removal so far.
        let mut unrelated = fs::File::create(lab.path("data/unrelated")).unwrap();
        unrelated.write_all(b"x").and_then(|()| unrelated.sync_all()).unwrap();
        drop(unrelated);
        lab.run(lab.command("cp").args(["--sparse=always", "image", "image-after-cut"])).success();
        drop(self);
        Self::mount(lab, "image-after-cut")
    }
}

impl Drop for Disk<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("umount").args(["--lazy", "data"]).status();
    }
}

fn a_power_cut_among_checkpoints_costs_at_most_the_newest_calls(kind: &str, durability: &str) {
    if !system_tests::is_root() {
        return;
    }
    let lab = Lab::new();
    let disk = Disk::format(&lab, kind);
    let settings = format!("state = 'checkpointable'\ncheckpoint.interval = '50ms'\ndurability = '{durability}'");
    let counter = lab.counter("counter", &[], &settings);
    counter.start_replicas(2);
    let mut wire = counter.wire();
    let mut total = wire.call("add", 100);
    lab.run(lab.command("sync").args(["--file-system", "data"])).success();
    let names = || paths::files_in(&lab.path("data")).into_iter();
    let is_history = |file: &PathBuf| ["/log-", "/checkpoint-"].iter().any(|it| file.to_string_lossy().contains(it));
    let synced: Vec<_> = names().filter(is_history).collect();
    wait_until("checkpoints to replace all that was synced", || {
        total = wire.call("add", 1);
        !names().any(|file| synced.contains(&file))
    });

    let _disk = disk.cut_power();
    counter.start_replicas(1);
    let (found, least) = (counter.wire().get("total"), if durability == "fsync" { total } else { 100 });
    assert!((least..=total).contains(&found), "{total} were acknowledged, and {found} are left");
}
for_each!(a_power_cut_among_checkpoints_costs_at_most_the_newest_calls:
    on_xfs("xfs", "disk"),
    on_ext4("ext4", "disk"),
    and_none_with_fsync("xfs", "fsync"));

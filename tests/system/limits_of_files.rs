//! The limits of docs/limits.md that apply to a user's files: each is met exactly, and then passed, under caps.

use system_tests::{Lab, Output};

const SERVICE: &str = "[service.bank]\nendpoint = '127.0.0.1:7001'\n";
const MEBIBYTE: usize = 1 << 20;

fn check(lab: &Lab, file: &str) -> Output {
    lab.write("mead.toml", format!("run_dir = 'run'\n{file}"));
    lab.mead(&["check"])
}

/// `file` makes the `mead.toml` for a count, and any file that goes with it.
#[track_caller]
fn takes_at_most(most: usize, refusal: &[&str], file: impl Fn(&Lab, usize) -> String) {
    let lab = Lab::capped(128);
    check(&lab, &file(&lab, most)).success();
    check(&lab, &file(&lab, most + 1)).fails(2, refusal);
}

fn with_profile(lab: &Lab, profile: &str) -> String {
    lab.write("bank.csv", profile);
    format!("{SERVICE}knobs.scalability = {{ max_latency = '7ms', max_bandwidth = '3MB/s', profile = 'bank.csv' }}")
}

fn profile(rows: usize) -> String {
    let rows: Vec<_> = (1..=rows).map(|clients| format!("{clients},active,3,1000,1\n")).collect();
    format!("clients,style,replicas,latency_us,bandwidth_mb_s\n{}", rows.concat())
}

fn with_idl(lab: &Lab, idl: &str) -> String {
    lab.write("bank.idl", idl);
    format!("{SERVICE}idl = 'bank.idl'")
}

#[test]
fn the_file_may_have_a_mebibyte() {
    takes_at_most(MEBIBYTE, &["mead.toml", "1MiB"], |_, size| {
        SERVICE.to_owned() + &"#".repeat(size - SERVICE.len() - "run_dir = 'run'\n".len())
    });
}

#[test]
fn a_file_without_end_is_refused() {
    Lab::capped(128).mead(&["check", "--config", "/dev/zero"]).fails(2, &["1MiB"]);
}

#[test]
fn a_profile_may_have_a_mebibyte() {
    takes_at_most(MEBIBYTE, &["bank.csv", "1MiB"], |lab, size| {
        with_profile(lab, &(profile(1) + &"\n".repeat(size - profile(1).len())))
    });
}

#[test]
fn a_profile_may_have_2000_rows() {
    takes_at_most(2000, &["bank.csv", "2000"], |lab, rows| with_profile(lab, &profile(rows)));
}

#[test]
fn a_service_may_have_16_replicas() {
    takes_at_most(16, &["replicas", "16"], |_, count| format!("{SERVICE}replicas = {count}"));
}

#[test]
fn a_name_may_have_64_bytes() {
    takes_at_most(64, &["64"], |_, length| SERVICE.replace("bank", &"b".repeat(length)));
}

#[test]
fn a_time_may_be_a_hundred_years() {
    takes_at_most(100 * 366, &["max_age", "100 years"], |_, days| format!("{SERVICE}max_age = '{days}d'"));
}

#[test]
fn there_may_be_64_hosts() {
    takes_at_most(64, &["hosts", "64"], |_, count| {
        let hosts: Vec<_> = (0..count).map(|number| format!("host{number}")).collect();
        format!("[engine]\nkind = 'corosync'\nhosts = {hosts:?}\n{SERVICE}")
    });
}

#[test]
fn idl_may_be_saved_as_utf_16_but_not_be_endless() {
    let lab = Lab::capped(128);
    let file = with_idl(&lab, "");
    let units = "\u{feff}interface Bank { long balance(); };".encode_utf16();
    lab.write("bank.idl", units.flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    check(&lab, &file).success();
    lab.write("bank.idl", vec![b' '; (16 << 20) + 1]);
    check(&lab, &file).fails(2, &["bank.idl", "16MiB"]);
}

#[test]
fn idl_may_nest_64_levels_deep() {
    takes_at_most(64, &["bank.idl", "64 levels"], |lab, depth| {
        let modules: Vec<_> = (0..depth).map(|level| format!("module M{level} {{\n")).collect();
        with_idl(lab, &format!("{}native N;\n{}", modules.concat(), "};".repeat(depth)))
    });
}

#[test]
fn includes_may_nest_64_files_deep() {
    takes_at_most(64, &["includes nest", "64"], |lab, depth| {
        for level in 1..depth {
            lab.write(&format!("{level}.idl"), format!("#include \"{}.idl\"\n", level + 1));
        }
        lab.write(&format!("{depth}.idl"), "interface Bank {};");
        with_idl(lab, "#include \"1.idl\"\n")
    });
}

#[test]
fn macros_that_multiply_are_stopped_at_two_million_tokens() {
    let lab = Lab::capped(256);
    let doubling: Vec<_> = (0..40).map(|level| format!("#define M{level} M{0} M{0}\n", level + 1)).collect();
    check(&lab, &with_idl(&lab, &(doubling.concat() + "M0"))).fails(2, &["bank.idl", "2000000 tokens"]);
}

//! Profiles as spreadsheets save them, and the plan that follows from one.

use knobs::{ConfigError, Profile, Style, plan};

use crate::common::{PROFILE, SCALABILITY, SERVICE, load_with, policy, utf16};

const HEADER: &str = "clients,style,replicas,latency_us,bandwidth_mb_s\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<Profile, ConfigError> {
    let mut config = load_with(format!("{SERVICE}{SCALABILITY}"), bytes)?;
    Ok(config.services.remove(0).policy.knobs.scalability.unwrap().profile)
}

fn each_line(change: impl Fn(Vec<&str>) -> String) -> String {
    PROFILE.lines().map(|line| change(line.split(',').collect()) + "\n").collect()
}

#[test]
fn the_plan_is_the_papers_table() {
    let rows = plan(&policy(SCALABILITY));
    let chosen: Vec<_> =
        rows.iter().map(|r| (r.clients, r.style.unwrap(), r.replicas.unwrap(), r.cost.unwrap())).collect();
    let published = [
        (1, Style::Active, 3, 0.268),
        (2, Style::Active, 3, 0.443),
        (3, Style::WarmPassive, 3, 0.669),
        (4, Style::WarmPassive, 3, 0.825),
        (5, Style::WarmPassive, 2, 0.895),
    ];
    assert_eq!(chosen.len(), published.len());
    for (ours, theirs) in chosen.into_iter().zip(published) {
        assert_eq!((ours.0, ours.1, ours.2), (theirs.0, theirs.1, theirs.2));
        // The published costs differ from the formula's by up to 0.0006.
        assert!((ours.3 - theirs.3).abs() < 0.001, "{ours:?}");
    }
}

#[test]
fn the_plan_says_why_each_other_row_lost() {
    let rows = plan(&policy(SCALABILITY));
    let reasons = |at: usize| rows[at].lost.iter().map(|loser| loser.reason.as_str()).collect::<Vec<_>>();
    assert_eq!(reasons(0), ["fewer replicas than 3", "cost 0.355 is above 0.268"]);
    assert_eq!(
        reasons(4),
        [
            "bandwidth 3.4MB/s exceeds max_bandwidth 3MB/s",
            "fewer replicas than 2",
            "latency 7.1ms exceeds max_latency 7ms"
        ]
    );
}

#[test]
fn the_plan_serializes_to_the_documented_json() {
    let rows = serde_json::to_value(plan(&policy(&format!("{SCALABILITY}knobs.faults.crash = 2")))).unwrap();
    let expected = serde_json::json!({"clients": 1, "feasible": true, "style": "active", "replicas": 3});
    assert!((rows[0]["cost"].as_f64().unwrap() - 0.268).abs() < 0.0005);
    assert!(expected.as_object().unwrap().iter().all(|(key, value)| rows[0][key] == *value), "{}", rows[0]);
    assert_eq!((&rows[4]["feasible"], &rows[4]["style"]), (&false.into(), &serde_json::Value::Null));
    assert!(rows[4]["reason"].as_str().unwrap().contains("no setting meets the knobs at 5 clients"));
}

#[test]
fn the_weight_decides_among_rows_with_equal_replicas() {
    let style = |weight| {
        plan(&policy(&SCALABILITY.replace("profile", &format!("latency_weight = {weight}, profile"))))[0].style
    };
    assert_eq!([style(1), style(0)], [Some(Style::Active), Some(Style::WarmPassive)]);
}

#[test]
fn a_value_exactly_at_its_limit_fits() {
    let config = load_with(format!("{SERVICE}{SCALABILITY}"), format!("{HEADER}1,active,3,7000,3")).unwrap();
    assert!(plan(&config.services[0].policy)[0].feasible);
}

#[test]
fn rows_are_interpolated_between_counts_and_held_outside_them() {
    let profile = read(format!("{HEADER}2,active,3,1000,1\n6,active,3,3000,5")).unwrap();
    let at = |clients| profile.at(clients).iter().map(|row| (row.latency_us, row.bandwidth_mb_s)).collect::<Vec<_>>();
    assert_eq!([at(0), at(3), at(6), at(9)], [[(1000.0, 1.0)], [(1500.0, 2.0)], [(3000.0, 5.0)], [(3000.0, 5.0)]]);
}

#[test]
fn what_a_spreadsheet_saves_reads_like_the_clean_file() {
    let clean = read(PROFILE).unwrap();
    let european = PROFILE.replace(',', ";").replace('.', ",");
    let headings = "Clients,Style,Replicas,Latency (µs),Bandwidth (MB/s)\n";
    let saved = [
        clean.to_csv().into_bytes(),
        format!("\u{feff}{}", PROFILE.replace('\n', "\r\n")).into_bytes(),
        utf16(&format!("\u{feff}{}", PROFILE.replace(',', "\t")), u16::to_le_bytes),
        format!("sep=;\nBank, measured in May;;;;\n;;;;\n{european}\n;;;;\n").into_bytes(),
        european.replace("1245,8", "1.245,8").replace("6141,1", "6\u{a0}141,1").into_bytes(),
        PROFILE.to_uppercase().replace("WARM-", "Warm ").into_bytes(),
        PROFILE.replace(HEADER, headings).chars().map(|c| c as u8).collect(),
        each_line(|cells| cells.into_iter().rev().collect::<Vec<_>>().join(" , ")).into_bytes(),
        each_line(|cells| format!(",\"{}\",note", cells.join("\",\"").replace('.', ","))).into_bytes(),
        PROFILE.repeat(2).into_bytes(),
    ];
    for bytes in saved {
        assert_eq!(read(&bytes).as_ref(), Ok(&clean), "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn a_mark_before_three_digits_is_settled_by_the_rest_of_the_file() {
    let figures = |rows: &str| {
        read(format!("{}{rows}", HEADER.replace(',', ";"))).map(|p| (p.rows[0].latency_us, p.rows[0].bandwidth_mb_s))
    };
    assert_eq!(figures("3;active;3;4.966;1,5"), Ok((4966.0, 1.5)));
    assert_eq!(figures("3;active;3;4966;1.887"), Ok((4966.0, 1.887)));
    assert_eq!(figures("3;active;3;966;1,887"), Ok((966.0, 1.887)));
    for unclear in ["3;active;3;4.966;1,887", "3;active;3;4.966;2", "3;active;3;4966.5;1,887"] {
        assert!(figures(unclear).unwrap_err().message.contains("ambiguous"), "{unclear}");
    }
}

#[test]
fn what_is_missing_or_ambiguous_is_refused_with_line_and_column() {
    for (text, position, reason) in [
        (format!("{HEADER}\n\n1,active,3,,1"), (4, 4), "empty"),
        (format!("{HEADER}1,active,3,100"), (2, 5), "empty"),
        (format!("{HEADER}1,activ,3,100,1"), (2, 2), "did you mean \"active\""),
        (format!("{HEADER}1.5,active,3,100,1"), (2, 1), "whole number"),
        (format!("{HEADER}# one, lost\n#N/A,active,3,100,1"), (3, 1), "whole number"),
        (format!("{HEADER}1,active,3,NaN,1"), (2, 4), "not a number"),
        (format!("{HEADER}1,active,3,-4,1"), (2, 4), "not a number"),
        (format!("{HEADER}1,active,3,1245,8,1,074"), (2, 6), "if a comma marks decimals"),
        (format!("{HEADER}1,active,3,\"1,245\",1"), (2, 4), "ambiguous"),
        (format!("{HEADER}1,active,3,100,1\n1,active,3,200,1"), (3, 1), "line 2 has other figures"),
        (format!("Title\n{}", PROFILE.replace("_us", "_ms")), (2, 4), "\"latency_ms\""),
        (PROFILE.replacen("style", "clients", 1), (1, 2), "twice"),
        (HEADER.to_owned(), (1, 1), "0 rows"),
        ("1,active,3,100,1".to_owned(), (1, 1), "no header"),
    ] {
        let error = read(&text).unwrap_err();
        assert!(error.path.ends_with("bank.csv") && error.message.contains(reason), "{text}: {error}");
        assert_eq!(error.position, Some(position), "{text}: {error}");
    }
    assert!(read(b"PK\x03\x04").unwrap_err().message.contains("save it as CSV"));
}

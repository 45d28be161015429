use giop::{IiopProfile, Ior};

use crate::support::Style;

fn profile(host: &str, port: u16, minor: u8, key: &[u8]) -> IiopProfile {
    IiopProfile { host: host.to_owned(), port, version: (1, minor), key: key.to_vec() }
}

#[test]
fn an_ior_yields_its_iiop_profiles_in_either_byte_order() {
    for little_endian in [true, false] {
        let outer = Style { little_endian, ..Style::PLAIN }.encapsulation();
        let inner = Style::PLAIN.encapsulation().raw(&[1, 2]).string("bank").u16(7001).octets(b"\xfe\0k").u32(0);
        let hex = outer.string("IDL:Bank:1.0").u32(2).u32(9).octets(b"other").u32(0).nest(inner).hex();
        let ior = Ior::parse(&format!("IOR:{}\n", hex.to_uppercase())).unwrap();
        assert_eq!(ior, Ior { type_id: "IDL:Bank:1.0".into(), profiles: vec![profile("bank", 7001, 2, b"\xfe\0k")] });
        assert!((0..hex.len()).all(|len| Ior::parse(&format!("IOR:{}", &hex[..len])).is_err()));
    }
}

#[test]
fn corbaloc_has_defaults_several_addresses_and_escapes() {
    let ior = Ior::parse("corbaloc::a,iiop:1.2@[::1]:9/x%2fy/z").unwrap();
    assert_eq!(ior.profiles, [profile("a", 2809, 0, b"x/y/z"), profile("::1", 9, 2, b"x/y/z")]);
}

#[test]
fn a_bad_reference_is_refused_with_the_reason() {
    for (text, reason) in [
        ("Bank", "must begin with"),
        ("IOR:0g", "hex digits"),
        ("corbaloc::a:70000/k", "port"),
        ("corbaloc::a", "object key"),
        ("corbaloc:rir:/NameService", "iiop:"),
        ("corbaloc::a/%4", "two hex digits"),
    ] {
        let message = Ior::parse(text).unwrap_err().to_string();
        assert!(message.contains(text) && message.contains(reason), "{message}");
    }
}

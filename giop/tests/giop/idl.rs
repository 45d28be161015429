use std::path::Path;

use giop::{Digest, Types, Version};

use crate::support::{Style, Wire, parse_files, types};

fn fits(types: &Types, operation: &str, body: Wire) -> bool {
    Digest::of(&body.finish(), operation.as_bytes(), types).is_typed()
}

fn knows_exception(types: &Types, id: &str) -> bool {
    fits(types, "", Style::PLAIN.reply(1, 1, &[]).string(id))
}

fn result() -> Wire {
    Style::PLAIN.result()
}

fn from_disk(path: &str) -> Types {
    let mut read = |name: &str, from: Option<&str>| {
        let path = from.map_or(name.into(), |from| Path::new(from).with_file_name(name));
        Ok((path.display().to_string(), std::fs::read_to_string(&path).map_err(|error| error.to_string())?))
    };
    Types::parse(&[path], &mut read).expect("the package omniorb-idl provides this file")
}

#[test]
fn the_naming_service_of_debian_is_understood() {
    let types = from_disk("/usr/share/idl/omniORB/COS/CosNaming.idl");
    assert!(["bind", "resolve", "list", "next_n", "to_name", "destroy", "_is_a"].iter().all(|name| types.knows(name)));
    let not_found = Style::PLAIN.reply(1, 1, &[]).string("IDL:omg.org/CosNaming/NamingContext/NotFound:1.0");
    assert!(fits(&types, "resolve", not_found.u32(0).u32(1).string("id").string("kind")));
}

#[test]
fn a_reply_holds_the_result_then_out_and_inout_parameters() {
    let types = types("interface I { octet f(in long a, out short b, inout unsigned long long c) context(\"x\"); };");
    assert!(fits(&types, "f", result().u8(1).u16(2).u64(3)));
    assert!(!fits(&types, "f", result().u8(1).u32(0).u16(2).u64(3)));
}

#[test]
fn attributes_become_operations() {
    let types =
        types("exception E {}; interface I { attribute long a, _out; readonly attribute string b raises (E); };");
    assert!(fits(&types, "_get_out", result().u32(1)) && fits(&types, "_set_a", result()));
    assert!(types.knows("_get_b") && !types.knows("_set_b"));
}

#[test]
fn names_are_found_in_bases_before_enclosing_scopes() {
    let types = types(
        "typedef octet T;
         module M { interface Later; interface Base { typedef long T; }; interface Middle : Base {}; };
         module M { interface Later : Middle { T inherited(); ::T outer(); Middle::T named(); }; };",
    );
    assert!(fits(&types, "inherited", result().u32(1)) && fits(&types, "named", result().u32(1)));
    assert!(fits(&types, "outer", result().u8(1)));
}

#[test]
fn constants_size_arrays_and_label_unions() {
    let types = types(
        r"const long N = (0x10 >> 2) + 010 % 3 * 2 - ~0 - 6; const string S = 'a'; const double D = 1.5e-3 * 2;
          const fixed F = 1.5d; typedef octet Bytes[N][2];
          union ByShort switch (short) { case -1: case N: octet small; case 0: sequence<sequence<long, 2>> big; };
          union ByChar switch (char) { case '\n': long a; case '\x41': default: short b; };
          union ByBoolean switch (boolean) { case TRUE: fixed<4, 1> price; };
          interface I { Bytes bytes(); ByShort s(); ByChar c(); ByBoolean b(); };",
    );
    assert!(fits(&types, "bytes", result().raw(&[0; 6])));
    assert!(fits(&types, "s", result().u16(0xFFFF).u8(1)) && fits(&types, "s", result().u16(3).u8(1)));
    assert!(fits(&types, "s", result().u16(0).u32(1).u32(1).u32(5)) && fits(&types, "s", result().u16(9)));
    assert!(fits(&types, "c", result().u8(10).u32(1)) && fits(&types, "c", result().u8(b'z').u16(1)));
    assert!(fits(&types, "b", result().u8(1).raw(&[0; 3])) && fits(&types, "b", result().u8(0)));
}

#[test]
fn wide_strings_count_characters_in_1_1_and_bytes_in_1_2() {
    let types = types("interface I { wstring<5> f(out wchar c); };");
    let old = Style { version: Version::V1_1, ..Style::PLAIN };
    assert!(fits(&types, "f", old.result().u32(2).u16(0x3A9).u16(0).u16(0x3A9)));
    assert!(fits(&types, "f", result().u32(2).u16(0x3A9).raw(&[2, 3, 0xA9])));
}

#[test]
fn a_name_with_two_layouts_is_unknown_even_across_files() {
    let mut read = |name: &str, _: Option<&str>| {
        let tree = "struct T { sequence<T> more; };";
        Ok((name.to_owned(), format!("{tree} interface I {{ T same(in {name} a); {name} differs(); }};")))
    };
    let types = Types::parse(&["long", "short"], &mut read).unwrap();
    assert!(types.knows("same") && !types.knows("differs"));
}

#[test]
fn what_is_not_understood_spoils_only_the_replies_that_hold_it() {
    let types = types(
        "#include <orb.idl>
         valuetype V { struct S { long a; }; public long x; factory make(in long x); }; valuetype Box string;
         abstract interface A {}; native N; struct Never; struct Holder { sequence<V> values; };
         local interface L { short fine(); };
         interface I { Holder a(); V::S b(); Box c(); A d(); N e(); long double f(); CORBA::Policy g();
                       sequence<Never> h(); long fine(in V value); CORBA::TypeCode code(); };",
    );
    assert!(!"abcdefgh".bytes().any(|name| types.knows([name])));
    assert!(types.knows("fine") && types.knows("code"));
}

#[test]
fn repository_ids_follow_prefixes_through_scopes_and_includes() {
    let main = r#"#pragma prefix "outer.org"
        #include "other.idl"
        module M {
          exception A {};
          module Inner {
            #pragma prefix "inner.org"
            exception B {};
          };
          exception C {}; exception D {}; exception E {};
          #pragma version C 2.3
          typeid E "LOCAL:e";
        };
        #pragma ID M::D "LOCAL:d"
        module T { exception F {}; }; typeprefix T "typed.org";"#;
    let other = "exception Bare {};\n#pragma prefix \"other.org\"\nexception O {};";
    let types = parse_files(&[("main.idl", main), ("other.idl", other)]).unwrap();
    let ids = "IDL:Bare:1.0 IDL:other.org/O:1.0 IDL:outer.org/M/A:1.0 IDL:inner.org/B:1.0 IDL:outer.org/M/C:2.3 \
               LOCAL:d LOCAL:e IDL:typed.org/T/F:1.0";
    for id in ids.split(' ') {
        assert!(knows_exception(&types, id), "{id}");
    }
    assert!(!knows_exception(&types, "IDL:outer.org/M/D:1.0"));
}

#[test]
fn guards_conditions_and_macros_choose_the_text() {
    let guarded = "#ifndef G // guard\n#define G\n#include \"guarded.idl\"\n#define WIDTH \\\n 2 + 1\n#endif /* G */";
    let main = "#include \"guarded.idl\"
        #include <guarded.idl>
        #pragma hh don't read this
        interface I { /* void commented();
        #error not here */
        #if !defined(G) || NOTHING
          it's not IDL
        #  if 1
          void nested();
        #  endif
        #elif WIDTH == 3
          typedef octet Three[WIDTH]; Three chosen();
        #else
          void otherwise();
        #endif
        };";
    let types = parse_files(&[("main.idl", main), ("guarded.idl", guarded)]).unwrap();
    assert!(fits(&types, "chosen", result().raw(&[0; 3])));
    assert!(!["commented", "nested", "otherwise"].iter().any(|name| types.knows(name)));
}

#[test]
fn errors_name_the_file_the_line_and_the_cause() {
    for (text, line, cause) in [
        ("struct S {\n long a\n};", 3, "expected `;` but found `}`"),
        ("\ninterface I { Missing f(); };", 2, "`Missing` is not declared"),
        ("interface I { void f(long a); };", 1, "expected `in`"),
        ("module M {\n", 1, "closes `M`"),
        ("const long N = 1 / 0;", 1, "1 / 0 has no value"),
        ("typedef long A[0];", 1, "but this is 0"),
        ("const long N = 1;\ntypedef N T;", 2, "`N` is not a type"),
        ("\n#include \"gone.idl\"", 2, "cannot include gone.idl: no such file"),
        ("#include \"bad.idl\"", 1, "#ifndef guard"),
        ("\n#ifdef X\n\n", 2, "no #endif"),
        ("\n/* open\n\n", 2, "never closed"),
        ("#define F(x) x\nF(1)", 2, "has parameters"),
        ("\n\n$", 3, "'$' has no meaning"),
    ] {
        let error = parse_files(&[("main.idl", "\n#include \"bad.idl\""), ("bad.idl", text)]).unwrap_err().to_string();
        assert!(error.starts_with(&format!("bad.idl:{line}: ")) && error.contains(cause), "{error}");
    }
    let error = Types::parse(&["gone.idl"], &mut |_, _| Err("no such file".into())).unwrap_err();
    assert_eq!(error.to_string(), "gone.idl: cannot be read: no such file");
}

#[test]
fn endless_nesting_and_multiplying_macros_are_refused() {
    let doubling: String = (0..40).map(|level| format!("#define M{level} M{0} M{0}\n", level + 1)).collect();
    for (text, cause) in [
        ("module M {".repeat(10_000), "levels deep"),
        (format!("typedef {}", "sequence<".repeat(10_000)), "levels deep"),
        (format!("const long N = {}", "(-".repeat(10_000)), "levels deep"),
        (doubling + "#define M40\nM0", "expand to more than"),
    ] {
        assert!(parse_files(&[("deep.idl", &text)]).unwrap_err().message.contains(cause));
    }
}

fn main() {
    // Hooks, and MEAD's own calls to hooked functions, must not go through a definition that stands in front of this
    // library: it may lead back here, or be a program's own function that merely has the name.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-Bsymbolic-functions");
    println!("cargo::rerun-if-changed=build.rs");
}

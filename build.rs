//! Has a release build on Linux linked with `layout.ld`.

use std::env::var;

fn main() {
    println!("cargo::rerun-if-changed=layout.ld");
    let is_release = var("PROFILE").is_ok_and(|profile| profile == "release");
    let is_linux = var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux");
    // gold and mold cannot read the file, so a linker of the user's own choice is left alone.
    let has_own_linker = var("CARGO_ENCODED_RUSTFLAGS").is_ok_and(|flags| flags.contains("link"));
    if is_release && is_linux && !has_own_linker {
        println!("cargo::rustc-link-arg-bins=-T{}/layout.ld", var("CARGO_MANIFEST_DIR").unwrap_or_default());
    }
}

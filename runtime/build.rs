//! Sets `cfg(linux)`, under which the crate uses what only Linux has.

fn main() {
    println!("cargo::rustc-check-cfg=cfg(linux)");
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-env-changed=YIELDSTORE_PORTABLE");
    // The variable lets the tests take the path of the other systems on Linux too.
    let is_linux = std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux");
    if is_linux && std::env::var_os("YIELDSTORE_PORTABLE").is_none() {
        println!("cargo::rustc-cfg=linux");
    }
}

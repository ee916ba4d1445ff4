//! Embeds the built-in schemes, and has a release build keep the code that a proxy runs together.

use std::error::Error;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    order_functions()?;
    embed_schemes()
}

/// `.ci/order-functions` says why. Only GNU ld and LLD read such a script, so a build that has
/// chosen its own linker goes without.
fn order_functions() -> Result<(), Box<dyn Error>> {
    const SCRIPT: &str = "src/function-order.ld";
    println!("cargo::rerun-if-changed={SCRIPT}");
    let flags = env::var("CARGO_ENCODED_RUSTFLAGS")?;
    let has_own_linker = env::var_os("RUSTC_LINKER").is_some()
        || flags.contains("link")
        // As `mold -run` does it.
        || env::var_os("LD_PRELOAD").is_some();
    let is_linux = env::var("CARGO_CFG_TARGET_OS")? == "linux";
    if is_linux && env::var("PROFILE")? == "release" && !has_own_linker {
        let script = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join(SCRIPT);
        println!("cargo::rustc-link-arg-bins=-T{}", script.display());
    }
    Ok(())
}

/// Every file in `src/scheme/builtin`, so that a new sender is one data file.
fn embed_schemes() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src/scheme/builtin");
    let mut names = Vec::new();
    for entry in fs::read_dir("src/scheme/builtin")? {
        let file = entry?.file_name();
        names.extend(
            file.to_string_lossy()
                .strip_suffix(".toml")
                .map(str::to_owned),
        );
    }
    names.sort();
    let mut list = String::from("&[");
    for name in names {
        let path = format!("/src/scheme/builtin/{name}.toml");
        write!(
            list,
            r#"({name:?}, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), {path:?}))),"#
        )?;
    }
    Ok(fs::write(
        Path::new(&env::var("OUT_DIR")?).join("builtin.rs"),
        list + "]",
    )?)
}

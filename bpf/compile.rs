//! For build scripts: compiles a BPF program into `OUT_DIR`.

use std::env;
use std::path::PathBuf;

pub fn bpf_object(source: &str, object: &str) {
    let folder = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let architecture = env::var("CARGO_CFG_TARGET_ARCH").expect("cargo sets the architecture");
    // Debian keeps asm/types.h where clang does not look when it targets BPF.
    let abi = env::var("CARGO_CFG_TARGET_ABI").unwrap_or_default();
    let multiarch = format!("-I/usr/include/{architecture}-linux-gnu{abi}");
    libbpf_cargo::SkeletonBuilder::new()
        .source(source)
        .obj(folder.join(object))
        .clang_args([&multiarch, "-Wall", "-Werror"])
        .build()
        .expect("cannot compile a BPF program; is clang installed?");
    println!("cargo:rerun-if-changed={source}");
}

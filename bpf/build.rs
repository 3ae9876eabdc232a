use std::env;
use std::path::PathBuf;

const SOURCE: &str = "src/filter.bpf.c";

fn main() {
    let object = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("filter.bpf.o");
    let architecture = env::var("CARGO_CFG_TARGET_ARCH").expect("cargo sets the architecture");
    // Debian keeps asm/types.h where clang does not look when it targets BPF.
    let multiarch = format!("-I/usr/include/{architecture}-linux-gnu");
    libbpf_cargo::SkeletonBuilder::new()
        .source(SOURCE)
        .obj(object)
        .clang_args([&multiarch, "-Wall", "-Werror"])
        .build()
        .expect("cannot compile the XDP filter; is clang installed?");
    println!("cargo:rerun-if-changed={SOURCE}");
}

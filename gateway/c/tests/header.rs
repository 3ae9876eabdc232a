//! The header in the repository is what cbindgen makes of the code.

use std::path::Path;

#[test]
fn the_header_matches_the_code() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(folder.join("cbindgen.toml")).unwrap();
    let bindings = cbindgen::Builder::new().with_config(config).with_src(folder.join("src/lib.rs")).generate().unwrap();
    let mut generated = Vec::new();
    let header = folder.join("include/crateway.h");
    bindings.write(&mut generated);
    if std::env::var_os("CRATEWAY_UPDATE_HEADER").is_some() {
        std::fs::write(&header, &generated).unwrap();
    }
    assert!(std::fs::read(header).unwrap() == generated, "it differs; CRATEWAY_UPDATE_HEADER=1 rewrites it");
}

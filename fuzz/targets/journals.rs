#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| crateway_rig::fuzz::run("journals", input));

fn main() {
    cc::Build::new()
        .cpp(true)
        .std("c++17")
        // Our stand-ins have uHAL's names, and must not take the place of its own classes.
        .flag("-fvisibility=hidden")
        .files(["cpp/exceptions.cpp", "cpp/loader.cpp", "cpp/transport.cpp", "cpp/virtual_table.cpp"])
        .compile("bridge");
    println!("cargo:rerun-if-changed=cpp");
    // uHAL's virtual tables point into this library for as long as the process lives.
    println!("cargo:rustc-cdylib-link-arg=-Wl,-z,nodelete");
}

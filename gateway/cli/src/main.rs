//! The `crateway` command. Its code is in a crate of its own, so that it alone can be optimised for size.

fn main() -> std::process::ExitCode {
    crateway_commands::run()
}

//! `docs/tutorial.md`, followed as it is written.

use std::process::Command;

use tempfile::TempDir;

use crate::libraries::installation;
use crate::setup::*;

/// The page's ports are free in there, and whatever it starts ends with the first process.
fn in_own_namespaces() -> Command {
    let mut command = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        command.arg("--map-root-user");
    }
    command.args(["--net", "--pid", "--fork", "--kill-child"]);
    command
}

#[test]
fn the_tutorials_commands_print_what_it_shows() {
    let is_allowed = in_own_namespaces().arg("true").output().is_ok_and(|output| output.status.success());
    if !can_run(is_allowed, "root or user namespaces") || !has_tool("ip") {
        return;
    }
    let (Some(python), Some(prefix)) = (peer(""), installation()) else { return };
    let folder = TempDir::new().unwrap();
    let mut command = in_own_namespaces();
    command.arg(python.get_program()).arg(in_repository("gateway/cli/tests/programs/tutorial.py"));
    command.arg(in_repository("docs/tutorial.md")).arg(CRATEWAY);
    let ran = Ran::of(command.current_dir(folder.path()).env("PYTHONPATH", prefix.join("python")));
    assert_eq!(ran.code, 0, "{}", ran.err);
}

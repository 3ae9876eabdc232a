//! `crateway uhal`: running a uHAL program with `libcrateway_uhal.so` preloaded.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use clap::Args;
use crateway_queue::handshake::SOCKET_VARIABLE;

use crate::exit::{Exit, bad_input, note};

const LIBRARY: &str = "libcrateway_uhal.so";
/// From this program's folder: as cargo leaves it, and as the packages install it.
const LIBRARY_FOLDERS: [&str; 3] = [".", "../lib", "../lib64"];

#[derive(Args)]
#[command(
    after_help = "Only chtcp URIs come to the gateway. Where the job queue cannot be used for one, the program runs over TCP, and one line on standard error \
                        says why. With CRATEWAY_UHAL=require that is an error instead. The exit status is the program's."
)]
pub struct Arguments {
    /// The program; those that it starts are served too
    program: OsString,
    /// Its arguments
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

pub fn run(arguments: &Arguments, socket: Option<&Path>) -> Result<Exit> {
    let mut command = Command::new(&arguments.program);
    command.args(&arguments.arguments);
    if let Some(socket) = socket {
        // The program may change its folder.
        command.env(SOCKET_VARIABLE, std::path::absolute(socket)?);
    }
    let is_required = env::var_os("CRATEWAY_UHAL").is_some_and(|value| value.eq_ignore_ascii_case("require"));
    match find_library() {
        Ok(library) => _ = command.env("LD_PRELOAD", after_other_preloads(library)),
        Err(reason) if is_required => return Err(bad_input(format!("uHAL cannot use the job queue: {reason}"))),
        Err(reason) => note(format_args!("uHAL uses TCP, not the job queue: {reason}")),
    }
    let error = command.exec();
    Err(bad_input(format!("cannot run {:?}: {error}", arguments.program)))
}

fn find_library() -> Result<PathBuf, String> {
    let program = env::current_exe().map_err(|error| format!("this program cannot find itself: {error}"))?;
    let mut places = LIBRARY_FOLDERS.iter().map(|folder| program.with_file_name(folder).join(LIBRARY));
    let library = places.find_map(|place| place.canonicalize().ok());
    let library =
        library.ok_or_else(|| format!("{LIBRARY} is not installed with {program:?}; the packages have it"))?;
    // LD_PRELOAD is split at both.
    if library.to_string_lossy().contains([' ', ':']) {
        return Err(format!("{library:?} cannot be preloaded, since its path has a space or a colon"));
    }
    Ok(library)
}

/// A sanitizer insists on being the first.
fn after_other_preloads(library: PathBuf) -> OsString {
    let mut list = env::var_os("LD_PRELOAD").unwrap_or_default();
    if !list.is_empty() {
        list.push(":");
    }
    list.push(library);
    list
}

//! Where the job socket is when no path is named.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, io};

use rustix::fs::Access;
use rustix::process::geteuid;

const NAME: &str = "jobs.sock";
const SYSTEM_FOLDER: &str = "/run/crateway";

fn runtime_folder() -> Option<PathBuf> {
    let folder = env::var_os("XDG_RUNTIME_DIR").filter(|folder| !folder.is_empty() && !geteuid().is_root());
    folder.map(|folder| Path::new(&folder).join("crateway"))
}

/// For a user without a runtime folder, as under cron or `su`. `TMPDIR` would differ between their programs.
fn temporary_folder() -> PathBuf {
    PathBuf::from(format!("/tmp/crateway-{}", geteuid().as_raw()))
}

/// Anybody could have made it first, to pass for the gateway.
fn is_private(folder: &Path) -> bool {
    fs::symlink_metadata(folder).is_ok_and(|it| it.is_dir() && it.uid() == geteuid().as_raw() && it.mode() & 0o022 == 0)
}

/// In the order in which to try them: the user's own first, then the system's.
pub fn for_clients() -> Vec<PathBuf> {
    let temporary = Some(temporary_folder()).filter(|folder| is_private(folder));
    let folders = runtime_folder().into_iter().chain(temporary).chain([SYSTEM_FOLDER.into()]);
    folders.map(|folder| folder.join(NAME)).collect()
}

/// Makes the temporary folder, if it comes to that.
pub fn for_gateway() -> io::Result<PathBuf> {
    // systemd makes the system's folder for the service's user.
    let may_use_system = geteuid().is_root() || rustix::fs::access(SYSTEM_FOLDER, Access::WRITE_OK).is_ok();
    if let Some(folder) = runtime_folder().or(may_use_system.then(|| SYSTEM_FOLDER.into())) {
        return Ok(folder.join(NAME));
    }
    let folder = temporary_folder();
    // Searchable, so that `socket_group` can let others in. The socket has its own permissions.
    let made = DirBuilder::new().mode(0o711).create(&folder);
    if is_private(&folder) {
        return Ok(folder.join(NAME));
    }
    let cause = made.err().filter(|error| error.kind() != io::ErrorKind::AlreadyExists);
    let cause = cause.map_or("it is not this user's alone".to_owned(), |error| error.to_string());
    Err(io::Error::other(format!("the job socket cannot be in {}: {cause}; set CRATEWAY_SOCKET", folder.display())))
}

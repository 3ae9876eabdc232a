//! Shell completions and man pages, made from the command's own definition.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};

use crate::exit::{self, Exit};

pub fn completions(mut command: clap::Command, shell: clap_complete::Shell) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "crateway", &mut script);
    exit::print(|out| out.write_all(&script)).map(|()| Exit::Success)
}

pub fn man_pages(command: clap::Command, folder: &Path) -> Result<Exit> {
    clap_mangen::generate_to(command, folder).with_context(|| folder.display().to_string()).map(|()| Exit::Success)
}

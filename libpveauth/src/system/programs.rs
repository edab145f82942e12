//! The host's own programs.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::system::spawn;
use crate::{Error, ErrorKind, Result, limits};

const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

pub fn is_installed(name: &str) -> bool {
    find(name).is_some()
}

pub(crate) fn find(name: &str) -> Option<PathBuf> {
    PATH.split(':').map(|directory| Path::new(directory).join(name)).find(|file| file.is_file())
}

/// Gives the program's output. It sees none of our environment, as sshd and login will not either.
pub fn run(program: &str, arguments: &[&str]) -> Result<String> {
    run_within(limits::HOST_PROGRAM, program, arguments)
}

pub fn run_within(patience: Duration, program: &str, arguments: &[&str]) -> Result<String> {
    let mut command = spawn::command(program);
    command.args(arguments).envs([("PATH", PATH), ("DEBIAN_FRONTEND", "noninteractive")]);
    let output =
        spawn::run(&mut command, patience).map_err(|cause| Error::io("run", Path::new(program), cause))?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let complaint = String::from_utf8_lossy(&output.stderr).split_whitespace().collect::<Vec<_>>().join(" ");
    let cause = if complaint.is_empty() { output.status.to_string() } else { complaint };
    Err(Error::new(ErrorKind::Io, format_args!("`{program} {}` failed: {cause}", arguments.join(" "))))
}

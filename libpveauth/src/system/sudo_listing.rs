//! Asks sudo, and sudo-rs, what an account may run as root.

use std::path::{Path, PathBuf};
use std::process::Output;
use std::time::Instant;

use super::{files, programs, spawn};
use crate::{Error, ErrorKind, Result};

pub(crate) const ALL: &str = "ALL";
/// It acts with the caller's own Proxmox permissions.
const OUR_COMMAND: &str = "pveauth-sudo";
/// What sudo calls the right to see the rules of others.
const LIST: &str = "list";

/// One installed kind of sudo.
pub(crate) struct Sudo {
    program: PathBuf,
    deadline: Instant,
}

/// Debian installs the two side by side, and either can then be run. No question outlasts `deadline`.
pub(crate) fn installed(deadline: Instant) -> Result<Vec<Sudo>> {
    let mut found: Vec<_> = ["sudo", "sudo-rs", "sudo.ws"].into_iter().filter_map(programs::find).collect();
    let mut all: Vec<Sudo> = Vec::new();
    while let Some(program) = found.pop() {
        if !found.iter().any(|other| files::same_file(other, &program)) {
            all.push(Sudo { program, deadline });
        }
    }
    all.iter().try_for_each(Sudo::check_tells_root)?;
    Ok(all)
}

impl Sudo {
    /// As sudoers spells them, or only [`ALL`]. They need not all lead to a shell, but nobody can tell which do.
    pub(crate) fn commands_as_root(&self, account: &str) -> Result<Vec<String>> {
        let output = self.run(&["-n", "-ll", "-U", account])?;
        let [listing, complaint] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        let is_answer = match output.status.success() {
            true => {
                listing.contains(" may run the following commands on ")
                    || listing.contains(" is not allowed to run sudo on ")
            }
            // That is how sudo-rs 0.2.5 says that no rule is about the account.
            false => complaint.contains("user root is not allowed to execute 'list' as "),
        };
        if !is_answer {
            let cause = complaint.lines().next().map_or_else(|| output.status.to_string(), str::to_owned);
            return Err(self.failed(&cause));
        }
        Ok(commands_in(&listing))
    }

    /// sudo-rs denies that anybody has a rule while root has none.
    fn check_tells_root(&self) -> Result<()> {
        if !nix::unistd::geteuid().is_root() {
            return Err(self.failed("it tells only root about other accounts"));
        }
        if self.commands_as_root("root")? == [ALL] || self.run(&["-V"])?.stdout.starts_with(b"Sudo version") {
            return Ok(());
        }
        Err(self.failed("it tells root about other accounts only if sudoers lets root run ALL"))
    }

    fn run(&self, arguments: &[&str]) -> Result<Output> {
        let patience = self.deadline.checked_duration_since(Instant::now());
        let patience = patience.ok_or_else(|| self.failed("too little time for all the accounts"))?;
        let output = spawn::run(spawn::command(&self.program).args(arguments), patience);
        output.map_err(|cause| self.failed(&cause.to_string()))
    }

    fn failed(&self, cause: &str) -> Error {
        Error::new(ErrorKind::Io, format_args!("{} cannot be asked: {cause}", self.program.display()))
    }
}

/// Reads the long listing, in which a later entry overrides an earlier one.
fn commands_in(listing: &str) -> Vec<String> {
    let mut allowed: Vec<String> = Vec::new();
    for entry in listing.split("\n    RunAsUsers: ").skip(1) {
        let (head, body) = entry.split_once("\n    Commands:").unwrap_or((entry, ""));
        if !may_be_root(head.lines().next().unwrap_or_default()) {
            continue;
        }
        // Whoever chooses the environment can load their own code into any program.
        let sets_environment = head.split([' ', ',', '\n']).any(|option| option == "setenv");
        for command in body.lines().filter_map(|line| line.strip_prefix('\t')) {
            match command.strip_prefix('!') {
                Some(denied) => allowed.retain(|earlier| denied != ALL && earlier != denied),
                None if command == LIST || (is_our_command(command) && !sets_environment) => {}
                None => allowed.push(command.to_owned()),
            }
        }
    }
    if allowed.iter().any(|command| command == ALL) { vec![ALL.to_owned()] } else { allowed }
}

fn is_our_command(command: &str) -> bool {
    Path::new(command.split(' ').next().unwrap_or_default()).ends_with(OUR_COMMAND)
}

/// The last item that is about root decides. A netgroup, or an alias that sudo-rs leaves as it is, may hold root.
fn may_be_root(run_as: &str) -> bool {
    let verdict = |item: &str| {
        let name = item.trim_start_matches('!');
        let is_root = matches!(name, ALL | "root" | "#0" | "%root" | "%#0");
        let may_hold_root = name.starts_with(|first: char| first == '+' || first.is_ascii_uppercase());
        if name == item { (is_root || may_hold_root).then_some(true) } else { is_root.then_some(false) }
    };
    run_as.rsplit(", ").find_map(verdict).unwrap_or(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each entry is its users, its options and its commands.
    fn commands(entries: &[(&str, &str, &[&str])]) -> Vec<String> {
        let mut listing = "User a may run the following commands on node1:\n".to_owned();
        for (users, options, commands) in entries {
            listing += &format!("\nSudoers entry: /etc/sudoers\n    RunAsUsers: {users}\n");
            listing += &format!("    Options: {options}\n    Commands:\n\t{}\n", commands.join("\n\t"));
        }
        commands_in(&listing)
    }

    #[test]
    fn only_what_runs_as_root_counts() {
        for users in ["ALL", "root", "#0", "%root", "bin, root", "!root, ALL", "ALL, !bin", "OPS", "+ops"] {
            assert_eq!(commands(&[(users, "", &[ALL])]), [ALL], "{users}");
        }
        for users in ["postgres", "ALL, !root", "ALL, !#0", "#1", "%adm", "root, !ALL", "rooted"] {
            assert!(commands(&[(users, "", &[ALL])]).is_empty(), "{users}");
        }
    }

    #[test]
    fn a_later_denial_takes_back_only_what_it_names() {
        assert!(commands(&[("ALL", "", &[ALL]), ("root", "", &["!ALL"])]).is_empty());
        assert_eq!(commands(&[("ALL", "", &[ALL]), ("bin", "", &["!ALL"])]), [ALL]);
        assert_eq!(commands(&[("ALL", "", &["/bin/ls", ALL, "!/bin/su"])]), [ALL]);
        assert_eq!(commands(&[("ALL", "", &["!ALL", "/bin/a b", "/bin/c", "!/bin/c"])]), ["/bin/a b"]);
    }

    #[test]
    fn our_own_command_is_no_way_to_root_unless_the_caller_sets_its_environment() {
        let ours = ["/usr/bin/pveauth-sudo", "/usr/local/bin/pveauth-sudo user list", LIST];
        assert!(commands(&[("root", "!setenv, !authenticate", &ours)]).is_empty());
        assert_eq!(commands(&[("root", "setenv, !authenticate", &ours[..1])]), ours[..1]);
        assert_eq!(commands(&[("root", "", &["/usr/bin/pveauth"])]), ["/usr/bin/pveauth"]);
    }
}

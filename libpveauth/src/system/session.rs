//! The login session in which a process runs, by the kernel's word. No user can claim another.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::Path;

use nix::unistd::{SysconfVar, sysconf};

use super::processes::{self, Process, Stat};
use crate::{clock, limits};

/// A program that starts sessions, with one process for each.
#[derive(Debug, PartialEq)]
enum Program {
    Sshd,
    Login,
}

impl Program {
    /// A process's name proves nothing: a link gives any name to a set-uid program. Only root names files in `/usr`.
    fn at(path: &Path) -> Option<Self> {
        match path.strip_prefix("/usr").ok()?.file_name()?.to_str()? {
            "sshd" | "sshd-session" => Some(Self::Sshd),
            "login" => Some(Self::Login),
            _ => None,
        }
    }
}

/// The process of root's that has started a session.
struct Leader {
    program: Program,
    process: Process,
    started: u64,
}

impl Leader {
    fn at(stat: Stat) -> Option<Self> {
        if stat.session != stat.pid {
            return None;
        }
        let process = Process::open(stat.pid)?;
        if process.real_uid != 0 || process.effective_uid != 0 {
            return None;
        }
        let program = Program::at(&process.program()?)?;
        // The listener is the ancestor of every session, and leads none of them.
        let leads_one = !is_listeners_title(&process.command_line()?);
        leads_one.then_some(Self { program, process, started: stat.started })
    }

    /// Those of `pid` and its ancestors, the nearest first.
    fn above(pid: u32) -> impl Iterator<Item = Self> {
        // A parent that is younger than its child has only taken over the number.
        let parent = |child: &Stat| Stat::read(child.parent).filter(|parent| parent.started <= child.started);
        std::iter::successors(Stat::read(pid), parent).take(limits::PROCESS_ANCESTORS).filter_map(Self::at)
    }
}

fn is_listeners_title(title: &str) -> bool {
    title.contains("[listener]")
}

/// Whether this is the sshd that accepts connections.
pub(crate) fn is_listening_sshd(process: &Process) -> bool {
    process.command_line().is_some_and(|title| title.starts_with("sshd") && is_listeners_title(&title))
}

/// A name that no other session on this node has had. `None` outside a session of sshd or login.
pub fn of_this_process() -> Option<String> {
    let leader = Leader::above(std::process::id()).next()?;
    Some(format!("session {} {} {}", boot_id()?, leader.process.pid, leader.started))
}

fn boot_id() -> Option<String> {
    Some(std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned())
}

/// A name of this process's audit session. A process keeps that when it leaves its parents, as tmux does.
pub fn audit_session() -> Option<String> {
    Some(format!("{} {}", boot_id()?, processes::audit_session_of(std::process::id())?))
}

/// `None` for an inherited one. Without pam_loginuid, every login shares that of whoever has started sshd.
pub(crate) fn audit_session_begun_here() -> Option<String> {
    let leader = Leader::above(std::process::id()).next()?;
    let inherited = processes::audit_session_of(Stat::read(leader.process.pid)?.parent);
    audit_session().filter(|_| processes::audit_session_of(std::process::id()) != inherited)
}

/// The names of those that still have a process.
pub(crate) fn audit_sessions() -> BTreeSet<String> {
    let boot = boot_id().unwrap_or_default();
    processes::audit_sessions().map(|number| format!("{boot} {number}")).collect()
}

/// When a process began, in Unix milliseconds.
pub(super) fn start_of(pid: u32) -> Option<i64> {
    let (ticks, ticks_a_second) =
        (i64::try_from(Stat::read(pid)?.started).ok()?, sysconf(SysconfVar::CLK_TCK).ok()??);
    // The kernel rounds down. sshd needs about the rest of that tick before it reads anything.
    let after_boot = (ticks + 1).checked_mul(1000)?.checked_div(ticks_a_second)?;
    let boot =
        clock::unix_milliseconds() - i64::try_from(clock::nanoseconds_since_boot() / 1_000_000).ok()?;
    boot.checked_add(after_boot)
}

/// When the connection that this process of sshd's serves began, and the pid of the sshd that accepted it.
///
/// `None` in another program.
pub fn origin_of_ssh_connection() -> Option<(i64, u32)> {
    let leader = Leader::above(std::process::id()).next().filter(|leader| leader.program == Program::Sshd)?;
    Some((start_of(leader.process.pid)?, Stat::read(leader.process.pid)?.parent))
}

/// The client of the ssh connection under which `pid` runs.
pub(crate) fn remote_host(pid: u32) -> Option<IpAddr> {
    Leader::above(pid).find(|leader| leader.program == Program::Sshd)?.process.peer()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_that_root_has_named_starts_sessions() {
        let program = |path| Program::at(Path::new(path));
        assert_eq!(program("/usr/sbin/sshd"), Some(Program::Sshd));
        assert_eq!(program("/usr/lib/openssh/sshd-session"), Some(Program::Sshd));
        assert_eq!(program("/usr/bin/login"), Some(Program::Login));
        for other in ["/tmp/sshd", "/home/usr/sbin/sshd", "/usr2/login", "/usr/bin/sudo", "/memfd:sshd"] {
            assert_eq!(program(other), None, "{other}");
        }
    }
}

//! Which login session this process belongs to, as the kernel has it. No user can claim another.

use std::fs;

use libpveauth::limits;

/// The programs that lead a session, one process for each.
const LEADERS: [&str; 3] = ["sshd", "sshd-session", "login"];

struct Process {
    name: String,
    parent: u32,
    session: u32,
    started: u64,
}

impl Process {
    fn read(pid: u32) -> Option<Self> {
        Self::parse(&String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/stat")).ok()?))
    }

    fn parse(stat: &str) -> Option<Self> {
        // The name is the process's own choice, and can hold brackets.
        let (name, rest) = stat.split_once('(')?.1.rsplit_once(')')?;
        let fields: Vec<_> = rest.split_whitespace().collect();
        Some(Self {
            name: name.to_owned(),
            parent: fields.get(1)?.parse().ok()?,
            session: fields.get(3)?.parse().ok()?,
            started: fields.get(19)?.parse().ok()?,
        })
    }
}

/// A name that no other session on this node has had. `None` outside a session of sshd or login.
pub fn of_this_process() -> Option<String> {
    let (mut pid, mut child_started) = (std::process::id(), u64::MAX);
    for _ in 0..limits::PROCESS_ANCESTORS {
        // A parent that is younger than its child has only taken over the number.
        let process = Process::read(pid).filter(|process| process.started <= child_started)?;
        if process.session == pid && LEADERS.contains(&process.name.as_str()) && is_roots(pid) {
            let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
            return (!is_listener(pid)).then(|| format!("session {} {pid} {}", boot.trim(), process.started));
        }
        (pid, child_started) = (process.parent, process.started);
    }
    None
}

fn is_roots(pid: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    status.lines().any(|line| line.split_whitespace().eq(["Uid:", "0", "0", "0", "0"]))
}

/// It is the ancestor of every session.
fn is_listener(pid: u32) -> bool {
    fs::read(format!("/proc/{pid}/cmdline"))
        .map_or(true, |title| String::from_utf8_lossy(&title).contains("[listener]"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_forge_the_fields_after_it() {
        let stat = "7 (x) S 1 1 1) S 5 7 6 0 -1 0 0 0 0 0 0 0 0 0 20 0 1 0 4242 0";
        let process = Process::parse(stat).unwrap();
        assert_eq!(
            (&*process.name, process.parent, process.session, process.started),
            ("x) S 1 1 1", 5, 6, 4242)
        );
    }
}

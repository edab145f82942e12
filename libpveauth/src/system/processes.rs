//! This node's processes, as `/proc` shows them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Read;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::signal::Signal;
use nix::sys::stat::{Mode, fstatat};

use crate::{Error, Result, limits};

/// The state of a TCP connection that is open, in the kernel's table.
const ESTABLISHED: &str = "01";

/// One process. Its directory stays open, so it is never taken for a later one with the same pid.
pub(crate) struct Process {
    directory: File,
    pub pid: u32,
    /// Whoever starts the process can choose this.
    pub name: String,
    pub real_uid: u32,
    pub effective_uid: u32,
    /// It has ended, and only waits for its parent.
    pub is_zombie: bool,
}

/// What a message says of a process. Unlike a [`Process`], it takes no descriptor, so any number can be kept.
pub(crate) struct Summary {
    pub pid: u32,
    text: String,
}

/// Where a process stands among the others. This is cheaper to read than a [`Process`].
pub(super) struct Stat {
    pub pid: u32,
    state: char,
    pub parent: u32,
    pub session: u32,
    /// In clock ticks since the boot.
    pub started: u64,
}

/// A process's name and arguments need not be UTF-8.
fn text_of(mut file: File) -> Option<String> {
    let mut bytes = Vec::with_capacity(4096);
    file.read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

fn read_in(directory: &File, name: &str) -> Option<String> {
    text_of(openat(directory, name, OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty()).ok()?.into())
}

impl Stat {
    pub(super) fn read(pid: u32) -> Option<Self> {
        Self::parse(pid, &text_of(File::open(format!("/proc/{pid}/stat")).ok()?)?)
    }

    fn parse(pid: u32, stat: &str) -> Option<Self> {
        // The name comes first, and can itself hold brackets.
        let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        Some(Self {
            pid,
            state: fields.first()?.chars().next()?,
            parent: fields.get(1)?.parse().ok()?,
            session: fields.get(3)?.parse().ok()?,
            started: fields.get(19)?.parse().ok()?,
        })
    }
}

/// Whether `pid` waits for the kernel, and is neither ready to run nor stopped.
pub(crate) fn is_blocked(pid: u32) -> bool {
    !Stat::read(pid).is_some_and(|stat| matches!(stat.state, 'R' | 'T' | 't'))
}

fn pids() -> impl Iterator<Item = (u32, fs::DirEntry)> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| Some((entry.file_name().to_str()?.parse().ok()?, entry)))
}

/// `None` outside any session, and under a kernel without auditing.
pub(super) fn audit_session_of(pid: u32) -> Option<u32> {
    let number = fs::read_to_string(format!("/proc/{pid}/sessionid")).ok()?.parse().ok()?;
    (number != u32::MAX).then_some(number)
}

/// That of each process that has one.
pub(super) fn audit_sessions() -> impl Iterator<Item = u32> {
    pids().filter_map(|(pid, _)| audit_session_of(pid))
}

impl Process {
    pub(crate) fn open(pid: u32) -> Option<Self> {
        let directory = File::open(format!("/proc/{pid}")).ok()?;
        // The kernel escapes line breaks in the name, so no process can forge a field.
        let status = read_in(&directory, "status")?;
        let field = |key: &str| status.split('\n').find_map(|line| line.strip_prefix(key)).map(str::trim);
        let mut uids = field("Uid:")?.split_whitespace().map(str::parse);
        Some(Self {
            directory,
            pid,
            name: field("Name:")?.to_owned(),
            real_uid: uids.next()?.ok()?,
            effective_uid: uids.next()?.ok()?,
            // The first thread can end before the others.
            is_zombie: field("State:")?.starts_with('Z') && field("Threads:")? == "1",
        })
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        pids().filter_map(|(pid, _)| Self::open(pid))
    }

    /// Every process whose effective uid is not 0.
    pub(crate) fn all_but_roots() -> impl Iterator<Item = Self> {
        // The directory's owner spares us reading root's processes.
        let others = pids().filter(|(_, entry)| entry.metadata().is_ok_and(|found| found.uid() != 0));
        others.filter_map(|(pid, _)| Self::open(pid)).filter(|process| process.effective_uid != 0)
    }

    /// Its arguments, each ended by a NUL, or the title that it has put in their place.
    pub(crate) fn command_line(&self) -> Option<String> {
        read_in(&self.directory, "cmdline")
    }

    /// The file that it runs, without links. That file may have been replaced since, as by an upgrade.
    pub(super) fn program(&self) -> Option<PathBuf> {
        let path = nix::fcntl::readlinkat(&self.directory, "exe").ok()?.into_string().ok()?;
        Some(path.strip_suffix(" (deleted)").unwrap_or(&path).into())
    }

    /// The other end of its first TCP connection. Any other, such as a forwarded port, was opened later.
    pub(super) fn peer(&self) -> Option<IpAddr> {
        let tables = ["net/tcp", "net/tcp6"].map(|name| read_in(&self.directory, name).unwrap_or_default());
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.pid)).ok()?;
        descriptors.flatten().find_map(|descriptor| {
            let target = fs::read_link(descriptor.path()).ok()?;
            let inode = target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?;
            tables.iter().flat_map(|table| table.lines()).find_map(|line| peer_in(line, inode))
        })
    }

    /// Whether it runs in a privileged container, where a uid means somebody else.
    ///
    /// Only root can make a pid namespace without a user namespace, so a user cannot hide in one.
    pub(crate) fn is_in_roots_container(&self) -> bool {
        let is_shared = |namespace: &str| {
            let theirs = fstatat(&self.directory, namespace, AtFlags::empty()).ok()?;
            Some(theirs.st_ino == fs::metadata(format!("/proc/self/{namespace}")).ok()?.ino())
        };
        is_shared("ns/pid") == Some(false) && is_shared("ns/user") == Some(true)
    }

    /// Every uid and gid that it has or can return to.
    fn ids(&self) -> BTreeSet<u32> {
        let status = read_in(&self.directory, "status").unwrap_or_default();
        let lists = status.split('\n').filter_map(|line| line.split_once(':'));
        let lists = lists.filter(|(key, _)| matches!(*key, "Uid" | "Gid" | "Groups"));
        lists.flat_map(|(_, list)| list.split_whitespace()).filter_map(|id| id.parse().ok()).collect()
    }

    pub(crate) fn summary(&self) -> Summary {
        let power = if self.effective_uid == 0 { ", as root" } else { "" };
        Summary { pid: self.pid, text: format!("{} ({}{power})", self.pid, self.name.escape_debug()) }
    }

    /// Who logged in to the session that it comes from. Neither sudo nor su changes that.
    pub(crate) fn login_uid(&self) -> Option<u32> {
        read_in(&self.directory, "loginuid")?.trim().parse().ok()
    }

    /// False for a process that has ended.
    pub(crate) fn lacks_gid(&self, gid: u32) -> bool {
        let ids = self.ids();
        !ids.is_empty() && !ids.contains(&gid)
    }

    /// Says whether the process got it.
    pub(crate) fn signal(&self, signal: Signal) -> bool {
        rustix::process::Signal::from_named_raw(signal as i32)
            .is_some_and(|signal| rustix::process::pidfd_send_signal(&self.directory, signal).is_ok())
    }
}

/// Those that a user of this host has started, set-uid programs among them.
fn of_users() -> impl Iterator<Item = Process> {
    Process::all()
        .filter(|process| process.real_uid != 0 && !process.is_zombie && !process.is_in_roots_container())
}

pub(crate) fn running_as(uid: u32) -> Vec<Summary> {
    let theirs = Process::all().filter(|process| process.real_uid == uid || process.effective_uid == uid);
    let alive = theirs.filter(|process| !process.is_zombie && !process.is_in_roots_container());
    alive.map(|process| process.summary()).collect()
}

/// The first few of `processes`, each with its pid and name, for a message.
pub(crate) fn named(processes: &[Summary]) -> String {
    let mut named: Vec<_> =
        processes.iter().take(limits::NAMED_PROCESSES).map(|one| one.text.clone()).collect();
    if let more @ 1.. = processes.len() - named.len() {
        named.push(format!("and {more} more"));
    }
    named.join(", ")
}

/// How many of the users' processes have each uid or gid.
pub(crate) fn count_by_id() -> BTreeMap<u32, usize> {
    let mut counts = BTreeMap::new();
    of_users().flat_map(|process| process.ids()).for_each(|id| *counts.entry(id).or_default() += 1);
    counts
}

/// Asks the users' processes that have any of these uids or gids to end, and then kills them.
pub(crate) fn end_all_with(ids: &[u32]) -> Result<()> {
    let holders = || of_users().filter(|process| process.ids().iter().any(|id| ids.contains(id)));
    for process in holders() {
        _ = [Signal::SIGHUP, Signal::SIGTERM, Signal::SIGCONT].map(|signal| process.signal(signal));
    }
    let asked = Instant::now();
    while let Some(Process { pid, name, .. }) = holders().next() {
        if asked.elapsed() > limits::WAIT_FOR_KILL {
            return Err(Error::limit(format_args!(
                "the process {pid} ({}) does not end",
                name.escape_debug()
            )));
        }
        if asked.elapsed() > limits::WAIT_BEFORE_KILL {
            holders().for_each(|process| _ = process.signal(Signal::SIGKILL));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// The remote address in a line of the TCP table, if that line is the open connection of `inode`.
fn peer_in(line: &str, inode: &str) -> Option<IpAddr> {
    let fields: Vec<_> = line.split_whitespace().collect();
    if fields.get(9) != Some(&inode) || fields[3] != ESTABLISHED {
        return None;
    }
    let (digits, _port) = fields[2].split_once(':')?;
    // The kernel prints each four bytes as one number of this machine.
    let mut bytes = Vec::new();
    for at in (0..digits.len()).step_by(8) {
        bytes.extend(u32::from_str_radix(digits.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    }
    match <[u8; 4]>::try_from(&*bytes) {
        Ok(short) => Some(short.into()),
        Err(_) => Some(IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_forge_the_fields_after_it() {
        let stat = Stat::parse(7, "7 (x) R 1 1 1) S 5 7 6 0 -1 0 0 0 0 0 0 0 0 0 20 0 1 0 4242 0").unwrap();
        assert_eq!((stat.state, stat.parent, stat.session, stat.started), ('S', 5, 6, 4242));
    }

    #[test]
    #[cfg(target_endian = "little")]
    fn reads_addresses_of_both_families() {
        let peer = |digits| {
            peer_in(&format!("0: 0:0016 {digits}:D431 01 0:0 00:0 0 0 0 77 1"), "77").unwrap().to_string()
        };
        assert_eq!(peer("070200C0"), "192.0.2.7");
        assert_eq!(peer("0000000000000000FFFF0000070200C0"), "192.0.2.7");
        assert_eq!(peer("B80D0120000000000000000001000000"), "2001:db8::1");
    }
}

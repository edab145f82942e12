//! Puts a child out of the reach of whoever ran its caller, and tunes the service's allocator.
#![allow(unsafe_code)]

use std::io;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{RLIM_INFINITY, Resource};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{ForkResult, Gid, Pid, Uid, chdir, fork, geteuid, setgroups, setresgid, setresuid, setsid};

use crate::system::inherited;
use crate::wire::peer;

const USUAL_TIMER_SLACK_NANOSECONDS: libc::c_ulong = 50_000;

/// Call this before any thread is started or any file opened.
pub(super) fn from_caller() -> io::Result<()> {
    let was_set_uid = peer::is_set_uid();
    if geteuid().is_root() {
        let (root, group) = (Uid::from_raw(0), Gid::from_raw(0));
        setresuid(root, root, root)?;
        // A confined root may be refused these. Without group 0, it reads through the mount.
        let _ = (setresgid(group, group, group), setgroups(&[]));
    }
    // Forking leaves the caller nothing to reap later, and drops inherited timers and pending signals.
    // SAFETY: the process has one thread, and the parent ends without running any more code.
    unsafe {
        if let ForkResult::Parent { .. } = fork()? {
            libc::_exit(0);
        }
    }
    setsid()?;
    chdir("/")?;
    inherited::forget()?;
    // With a slack of seconds, every pause would hold a lock or outlast a deadline.
    nix::sys::prctl::set_timerslack(USUAL_TIMER_SLACK_NANOSECONDS)?;
    let mut every_core = CpuSet::new();
    (0..CpuSet::count()).try_for_each(|core| every_core.set(core))?;
    let _ = sched_setaffinity(Pid::from_raw(0), &every_core);
    // A fault that the caller has chosen must not pass for a fault of the cluster's files.
    if !reset_limits() && was_set_uid {
        return Err(io::Error::other("the caller's limits cannot be lifted"));
    }
    // SAFETY: the calls take plain values and a live struct. Each may fail without harm.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_OTHER, &libc::sched_param { sched_priority: 0 });
        libc::setpriority(libc::PRIO_PROCESS, 0, 0);
    }
    let _ = std::fs::write("/proc/self/oom_score_adj", "0");
    Ok(())
}

/// Says whether what is left is enough for any login.
fn reset_limits() -> bool {
    use Resource::*;
    let limits = [
        (RLIMIT_AS, RLIM_INFINITY, 1 << 30),
        (RLIMIT_DATA, RLIM_INFINITY, 1 << 30),
        (RLIMIT_FSIZE, RLIM_INFINITY, 64 << 20),
        (RLIMIT_CPU, RLIM_INFINITY, 10),
        (RLIMIT_NPROC, RLIM_INFINITY, 0),
        (RLIMIT_STACK, 8 << 20, 1 << 20),
        (RLIMIT_NOFILE, 1024, 64),
    ];
    !limits.map(|(resource, wanted, least)| inherited::raise(resource, wanted) >= least).contains(&false)
}

/// Stopping a service signals all of its processes. A worker must live on to release its caller's locks.
pub(super) fn outlast_caller() -> io::Result<()> {
    Ok(SigSet::from_iter([Signal::SIGTERM, Signal::SIGHUP, Signal::SIGINT]).thread_block()?)
}

/// Otherwise every thread that has once read a large file keeps an arena of that size, and every copy of a
/// file is mapped afresh, page by page.
pub(super) fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls take plain values.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 2 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
    }
}

/// Gives the memory that a refresh has freed back to the system.
pub(crate) fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes a plain value.
    unsafe {
        libc::malloc_trim(0);
    }
}

//! The service's main thread, which follows the files.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::resource::Resource;

use super::detach;
use super::listener::Listener;
use super::upkeep::{Duties, Duty};
use crate::accounts::Watcher;
use crate::clock::unix_now;
use crate::sessions::Warden;
use crate::store::{File, Role, Stamp};
use crate::system::inherited;
use crate::wire::SOCKET;
use crate::{Store, audit, limits, login};

/// A poll that takes longer has parsed or refreshed something.
const IDLE_POLL: Duration = Duration::from_millis(5);

/// Keeps this node's accounts current, and serves logins. `warn` gets what belongs in the log.
///
/// It needs no orderly end: files change by rename, and its workers release its locks when it is gone.
pub fn run(store: &Store, warn: fn(&str)) -> ! {
    run_with(store, warn, &[])
}

/// As [`run`], with duties from the layers above the service.
pub fn run_with(store: &Store, warn: fn(&str), more_duties: &[Duty]) -> ! {
    Role::Service.assume();
    detach::share_one_heap();
    audit::work_for(None);
    let callers = limits::SERVICE_CALLERS
        + limits::ALL_CLIENT_CALLERS
        + limits::ALL_ACCOUNT_CALLERS
        + limits::ALL_GUEST_COMMANDS;
    inherited::raise(Resource::RLIMIT_NOFILE, 8 * callers as u64);
    let _ = nix::sys::prctl::set_dumpable(false);
    let (mut watcher, mut last_fault) = (Watcher::new(store), None);
    let (factor_files, mut factors_seen) = (store.watch(&[File::Users, File::Tfa]), None::<Stamp>);
    let (mut is_listening, mut is_announced, mut duties) = (false, false, Duties::new(end_sessions));
    duties.add(more_duties);
    loop {
        // One that works on another state directory is a trial, and not the node's service.
        if !is_listening && store.has_default_state_dir() {
            is_listening = Listener::start(store, warn).unwrap_or_else(|cause| {
                if last_fault.replace(cause.kind()) != Some(cause.kind()) {
                    warn(&format!("logins run without the service: cannot listen on {SOCKET}: {cause}"));
                }
                false
            });
        }
        if is_listening {
            duties.start(store, warn);
        }
        let start = Instant::now();
        watcher.poll(unix_now()).iter().for_each(|warning| warn(warning));
        if is_listening {
            login::prepare(store);
            let stamp = factor_files.stamp();
            if !factors_seen.is_some_and(|seen| seen.still_holds(stamp)) {
                factors_seen = login::forget_outdated_factors(store).ok().map(|()| stamp);
            }
        }
        if start.elapsed() > IDLE_POLL {
            detach::trim_heap();
        }
        is_announced = is_announced || announce_readiness().is_ok();
        sleep(Watcher::INTERVAL);
    }
}

/// Tells systemd that the socket is open and the accounts are as current as they can be. See sd_notify(3).
fn announce_readiness() -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_encoded_bytes().strip_prefix(b"@") {
        Some(abstract_name) => SocketAddr::from_abstract_name(abstract_name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}

/// In a thread of its own, since a refresh can wait for a lock for far longer than a session may live.
fn end_sessions(store: &Store, warn: fn(&str)) -> ! {
    let (mut warden, mut last_fault) = (Warden::default(), None);
    loop {
        let fault = warden.look(store, unix_now()).err();
        if let Some(cause) = fault.as_ref().filter(|_| fault != last_fault) {
            warn(&format!("no session is ended: {cause}"));
        }
        last_fault = fault;
        sleep(limits::SESSION_LOOK);
    }
}

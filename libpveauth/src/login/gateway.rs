//! Lets a user of the gateway in only where sshd confines them to it.

use super::{Conversation, Refusal, RefusalKind};
use crate::accounts::gateway;
use crate::conversation::SshConnection;
use crate::store::{STATE_DIR, Store};
use crate::system::sshd_settings::Settings;
use crate::system::{gateway_locks, includes, sshd_listener};
use crate::{Error, Result, clock};

/// How a login has come.
pub(super) enum Way {
    Ssh(SshConnection),
    /// The question is what sshd would do with a connection from this host.
    Trial,
    Other,
}

/// NSS reads the system's snapshot, whichever state directory a login names.
fn system(store: &Store) -> Store {
    Store::new(store.config_dir(), STATE_DIR)
}

/// For a user whose standing is the gateway.
pub(super) fn admit(
    store: &Store,
    user_id: &str,
    way: &Way,
    person: &mut dyn Conversation,
) -> Result<(), Refusal> {
    let locked = match way {
        Way::Ssh(connection) => check_connection(store, user_id, connection),
        Way::Trial => check_trial(store, user_id),
        Way::Other => {
            return Err(Refusal::new(
                RefusalKind::NotPermitted,
                "the user has only the gateway, which is for sshd",
            ));
        }
    };
    locked.map_err(|cause| {
        person.tell("The gateway is closed to this connection. Try again; the node's log says why.");
        cause.context("the gateway is closed").into()
    })
}

fn check_connection(store: &Store, user_id: &str, connection: &SshConnection) -> Result<()> {
    let settings = Settings::of_connection(&connection.name, &connection.host, &connection.addresses)?;
    check_locks(store, user_id, &settings, connection.began)?;
    // From OpenSSH 9.8, our block names a service of its own, which proves that it applies to this connection.
    if settings.values("pamservicename").any(|service| !service.eq_ignore_ascii_case(&connection.pam_service))
    {
        return Err(sshd_listener::not_reloaded_since("its PAMServiceName"));
    }
    sshd_listener::check_has_loaded(connection.listener, &settings, connection.began)
}

fn check_trial(store: &Store, user_id: &str) -> Result<()> {
    let (settings, now) = (Settings::of(user_id)?, clock::unix_milliseconds());
    check_locks(store, user_id, &settings, now)?;
    sshd_listener::find(&settings)
        .map_or(Ok(()), |sshd| sshd_listener::check_has_loaded(sshd.pid, &settings, now))
}

/// `settings` are those that sshd shows for a connection that `began` then.
fn check_locks(store: &Store, user_id: &str, settings: &Settings, began: i64) -> Result<()> {
    let system = system(store);
    let Some(account) = gateway::account_of(&system, user_id) else {
        return Err(Error::invalid("the user's account on this node is not one of the gateway's"));
    };
    if !gateway::has_been_confined_since(&system, account.uid, began)? {
        return Err(Error::invalid("the user got the gateway after this connection began"));
    }
    match gateway_locks::first_missing(&account.shell, settings) {
        Some(lock) => Err(Error::invalid(format_args!("sshd has {lock} for this connection"))),
        None => gateway_locks::check_service(settings, &includes::sshd_config()),
    }
}

/// What stands in front of each of the user's keys. It holds even in an sshd that lacks our block.
pub(super) fn key_options(store: &Store, user_id: &str) -> Option<String> {
    let account = gateway::account_of(&system(store), user_id)?;
    Some(format!("restrict,pty,command=\"{}\"", account.shell))
}

//! Finds out what only this node knows.

use std::collections::BTreeMap;

use foldhash::HashMap;
use pveauth_snapshot::{Record, Snapshot, User};

use super::files::{Earned, Files, id_of_local};
use crate::accounts::{self, gateway, local, root_access, twins};
use crate::audit::LoginRecord;
use crate::format::node_file::{Accounts, LastLogin, Logins, NodeFile, RootHolders};
use crate::host::{self, without_factor};
use crate::names::Name;
use crate::standing::{Bar, check_has_not_left};
use crate::system::passwd;
use crate::{Error, ErrorKind, Result, Store};

/// The part that is dear to find out, since it asks sudo and every NSS source.
pub(super) struct Examination {
    /// Unix time.
    pub made: i64,
    accounts: Accounts,
    /// Those with a shell.
    local: Vec<passwd::Account>,
}

impl Examination {
    /// A part that cannot be found out becomes a doubt, and the other parts stand.
    pub(super) fn new(files: &Files, node: &str) -> Result<Self> {
        let set_up = host::has_accounts_from(&files.view)?;
        let (mut accounts, mut local) = (Accounts { set_up, ..Accounts::default() }, Vec::new());
        let earned = if set_up { files.earned_on(node)? } else { Earned::default() };
        accounts.basis = files.basis_on(node, &earned)?;
        for outcome in [
            add_left_out(files, &earned, &mut accounts),
            add_root(files, &mut accounts),
            add_local(files, &mut accounts).map(|found| local = found),
            add_twins(files, &mut accounts),
            add_entrances(files, &local, &mut accounts),
        ] {
            match outcome {
                Err(cause) if cause.kind() == ErrorKind::Unreachable => return Err(cause),
                outcome => accounts.doubts.extend(outcome.err().map(|cause| cause.to_string())),
            }
        }
        accounts.doubts.dedup();
        Ok(Self { made: files.now, accounts, local })
    }

    /// With the logins up to now. A node that is not set up records none, whatever it once did.
    pub(super) fn to_file(&self, store: &Store, uids: &HashMap<Name, u32>, now: i64) -> NodeFile {
        let mut file = NodeFile::new(now, self.accounts.clone(), None);
        if self.accounts.set_up {
            match recorded_logins(store, uids, &self.local) {
                Ok(logins) => file.logins = logins,
                Err(cause) => file.accounts.doubts.push(cause.to_string()),
            }
        }
        file
    }
}

/// It goes by the snapshot, as a login does.
fn add_left_out(files: &Files, earned: &Earned<'_>, accounts: &mut Accounts) -> Result<()> {
    if !accounts.set_up {
        return Ok(());
    }
    let mut admitted = HashMap::default();
    for record in Snapshot::load(files.view.state_dir()).map_err(Error::damaged)?.records() {
        if let Record::User(account) = record.map_err(Error::damaged)?
            && can_get_in(&account)
        {
            admitted.insert(account.uid, account.name);
        }
    }
    for &user in earned.shell.iter().chain(&earned.gateway) {
        let Some(uid) = files.uids.get(user) else { continue };
        let has_left = || matches!(check_has_not_left(&files.view, &files.domains, user), Err(Bar::Left(_)));
        if admitted.get(uid).is_none_or(|name| user != name) || has_left() {
            accounts.left_out.push(*uid);
        }
    }
    Ok(())
}

fn can_get_in(account: &User) -> bool {
    account.shell != accounts::NO_SHELL || gateway::gid_of(account).is_some()
}

fn add_root(files: &Files, accounts: &mut Accounts) -> Result<()> {
    let access = root_access::find(&files.view, files.now)?;
    let is_ours = |name: &Name| files.users.cfg.users.contains_key(name);
    let mut by_reasons: BTreeMap<Vec<String>, RootHolders> = BTreeMap::new();
    for (name, mut ways) in access.holders {
        // Nothing in Proxmox opens a node that is not set up.
        ways.retain(|way| accounts.set_up || (way.is_direct() && !is_ours(&name)));
        if ways.is_empty() {
            continue;
        }
        let holders = by_reasons.entry(ways.iter().map(ToString::to_string).collect()).or_default();
        match (is_ours(&name), files.uids.get(&name)) {
            (true, Some(&uid)) => holders.uids.push(uid),
            (true, None) => holders.others.push(name),
            (false, _) => holders.others.push(id_of_local(&name)),
        }
    }
    accounts.root = by_reasons.into_iter().map(|(why, holders)| RootHolders { why, ..holders }).collect();
    // There, sudo has never heard of our users.
    let is_expected = !accounts.set_up && !access.unasked.is_empty() && access.unasked.iter().all(is_ours);
    accounts.doubts.extend(access.doubt.filter(|_| !is_expected));
    Ok(())
}

/// Gives those that have a shell.
fn add_local(files: &Files, accounts: &mut Accounts) -> Result<Vec<passwd::Account>> {
    let local::Logins { users, silence, .. } = local::Logins::read(files.now)?;
    accounts.doubts.extend(silence);
    for user in &users {
        let account = accounts.local.entry(id_of_local(&user.name)).or_default();
        (account.shell, account.expire) = (true, user.last_second().unwrap_or(0));
    }
    Ok(users)
}

fn add_twins(files: &Files, accounts: &mut Accounts) -> Result<()> {
    for twin in twins::find(&files.view, files.now)? {
        accounts.local.entry(id_of_local(&twin.local)).or_default().twin_of.push(twin.user);
    }
    Ok(())
}

fn add_entrances(files: &Files, local: &[passwd::Account], accounts: &mut Accounts) -> Result<()> {
    let names: Vec<_> = local.iter().map(|account| &account.name).collect();
    for (name, entrance) in without_factor::among(&files.view, &names, files.now)? {
        accounts.local.entry(id_of_local(&name)).or_default().without_factor = Some(entrance.to_string());
    }
    Ok(())
}

/// Those of our users, who have `uids`, and of the accounts in `local`. An earlier holder of a name is left out.
pub(super) fn recorded_logins(
    store: &Store,
    uids: &HashMap<Name, u32>,
    local: &[passwd::Account],
) -> Result<Option<Logins>> {
    let record = LoginRecord::read(store)?;
    let Some(since) = record.since else { return Ok(None) };
    let mut logins = Logins { since, ..Logins::default() };
    for (uid, _, last) in record.accounts().filter(|(uid, name, _)| uids.get(*name) == Some(uid)) {
        let keys = last.keys.iter().map(|(fingerprint, &used)| (fingerprint.as_str(), used));
        logins.users.insert(uid, LastLogin::new(last.time, &last.method, keys));
    }
    for account in local {
        if let Some(last) = record.of(account.uid, &account.name) {
            logins.local.insert(id_of_local(&account.name), LastLogin::new(last.time, &last.method, []));
        }
    }
    Ok(Some(logins))
}

//! Twins: local accounts that a person has beside their Proxmox user. Nothing done to the user touches them.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::naming;
use super::roll::Roll;
use crate::names::sameness::folded;
use crate::names::{self, Name};
use crate::system::passwd;
use crate::{Result, Store};

#[derive(Clone, Debug, PartialEq)]
pub struct Twin {
    pub local: Name,
    pub user: Name,
    /// Why the user can no longer log in anywhere, if the twin has outlived them.
    pub gone: Option<String>,
}

/// The local accounts of people that have not expired, and have a user's name without its realm, in any letter case.
///
/// An account can be the twin of several users. Those who are gone count only if no namesake is left, since a site
/// that has changed realms has deleted one user for each person.
pub fn find(store: &Store, now: i64) -> Result<Vec<Twin>> {
    let (people, mut accounts) = (passwd::uids_of_people()?, passwd::all()?);
    accounts.retain(|account| people.contains(&account.uid) && !account.has_expired(now));
    if accounts.is_empty() {
        return Ok(Vec::new());
    }

    let roll = Roll::read(store, now)?;
    let mut namesakes: HashMap<_, BTreeSet<&Name>> =
        accounts.iter().map(|account| (folded(&account.name), BTreeSet::new())).collect();
    for user in roll.names().filter(|user| !naming::is_host_account(user)) {
        let short = names::split_user_id(user).map_or("", |(short, _)| short);
        if let Some(users) = namesakes.get_mut(&*folded(short)) {
            users.insert(user);
        }
    }

    let mut twins = Vec::new();
    for account in &accounts {
        let users = namesakes.get(&folded(&account.name)).into_iter().flatten();
        let twin = |&user: &&Name| Twin {
            local: account.name.clone(),
            user: user.clone(),
            gone: roll.why_gone(user),
        };
        let (gone, present): (Vec<_>, Vec<_>) = users.map(twin).partition(|twin| twin.gone.is_some());
        twins.extend(if present.is_empty() { gone } else { present });
    }
    Ok(twins)
}

//! What `ids repair` is to do. It changes only the `IdFile` in memory.
//!
//! The cluster's ids stay as they are, since other nodes have files with them. It is this node's files that move.

use std::path::PathBuf;

use foldhash::{HashMap, HashSet};

use super::id_file::{IdFile, TakenBack};
use super::local::LocalAccounts;
use super::restore::key_of;
use super::{ids, strays};
use crate::format::id_map::{EVERYONE, Entry, State};
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::names::Name;
use crate::state_record::StateRecord;
use crate::store::StateFile;
use crate::{Error, Result, Store};

/// The names that stand for other people, while a repair is unfinished. The next one must not take them for the same.
const DIFFERENT: StateRecord<'_> = StateRecord {
    file: StateFile::Public("different-people"),
    remedy: "remove it, then run `pveauth ids repair` with each --different that the last one had",
};

pub(super) fn still_different(store: &Store) -> Result<HashSet<Name>> {
    Ok(DIFFERENT.load_lines(store)?.into_iter().map(Name::from).collect())
}

pub(super) fn note_different(store: &Store, names: &HashSet<Name>) -> Result<()> {
    let _lock = store.lock_state()?;
    if still_different(store)? == *names {
        return Ok(());
    }
    DIFFERENT.save_lines(store, names.iter().map(Name::to_string))
}

/// What has an id that it must not keep.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Scope {
    /// Files, processes and keys.
    Everything,
    Home(PathBuf),
    Keys,
}

/// Two people may have to swap ids, and a repair may be cut off. So what has the id `from` first goes to one that
/// is nobody else's, and only then to its last one. Either step can be repeated.
#[derive(Debug, PartialEq)]
pub(super) struct Move {
    pub name: Name,
    pub scope: Scope,
    pub from: u32,
    /// Who has `from` in the id file, if that is another.
    pub rival: Option<Name>,
    /// It is `from`, if that is nobody else's.
    pub via: u32,
    /// The name's present id. `None` if the person is not among the users, and `via` is retired for them.
    pub to: Option<u32>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Plan {
    /// Why the id file is made anew.
    pub fault: Option<Error>,
    /// The names that stand for other people than this node has known.
    pub different: HashSet<Name>,
    pub taken_back: Vec<TakenBack>,
    pub moves: Vec<Move>,
}

/// Something of `name`'s that has the id `from`.
struct Claim {
    name: Name,
    scope: Scope,
    from: u32,
    rival: Option<Name>,
    /// If not, its owner was deleted, and the name's present holder is another.
    may_be_present: bool,
}

/// `different` are the names that now stand for other people than this node has known.
pub(super) fn decide(
    store: &Store,
    (id_file, settings, cfg): (&mut IdFile, &Settings, &UserCfg),
    different: &[String],
) -> Result<Plan> {
    if let Some(cause) = &id_file.known.fault {
        return Err(cause.clone());
    }
    let fault = id_file.give_up_file(store)?;
    id_file.look_for_traces(store, settings)?;
    let key = |name: &String| key_of(name, &settings.group_prefix, &id_file.map);
    let (named, mut different) = (different.iter().map(key), still_different(store)?);
    let newly_named: Vec<Name> = named.filter(|name| different.insert(name.clone())).collect();
    let taken_back = id_file.take_back_lost_ids(cfg, &different)?;
    id_file.assign_ids(store, settings, cfg)?;

    let claims = claims(store, id_file)?;
    if let Some(name) = newly_named.iter().find(|&name| !claims.iter().any(|claim| claim.name == *name)) {
        return Err(Error::invalid(format_args!("nothing of '{}' is in dispute", name.escape_debug())));
    }
    let moves = moves(id_file, settings, cfg, claims, &different)?;
    Ok(Plan { fault, different, taken_back, moves })
}

fn claims(store: &Store, id_file: &IdFile) -> Result<Vec<Claim>> {
    let disputes = id_file.disputes().into_iter().map(|dispute| Claim {
        name: dispute.name,
        scope: Scope::Everything,
        from: dispute.id,
        rival: dispute.rival,
        may_be_present: dispute.is_unsettled,
    });
    let strays = strays::among(store, id_file)?.into_iter().filter_map(|stray| {
        let scope = match stray.kind {
            strays::Kind::Home => Scope::Home(stray.path),
            strays::Kind::Keys => Scope::Keys,
            strays::Kind::KeysOfPredecessor | strays::Kind::HomeOfLeaver(_) => return None,
        };
        let rival = stray.listed.state.is_current().then_some(stray.listed.name);
        Some(Claim { name: stray.user, scope, from: stray.listed.id, rival, may_be_present: true })
    });
    Ok(disputes.chain(strays).collect())
}

fn moves(
    id_file: &mut IdFile,
    settings: &Settings,
    cfg: &UserCfg,
    mut claims: Vec<Claim>,
    different: &HashSet<Name>,
) -> Result<Vec<Move>> {
    let wanted: HashSet<Name> = ids::wanted(cfg).into_iter().collect();
    let in_use = id_file.holders().map(|(id, name)| (Name::from(name), id));
    let present: HashMap<Name, u32> = in_use.filter(|(name, _)| wanted.contains(name)).collect();
    let mut local = id_file.local_accounts_and_homes()?;
    local.ask_about(
        &claims
            .iter()
            .flat_map(|claim| [Some(claim.from), present.get(&claim.name).copied()])
            .flatten()
            .collect::<Vec<_>>(),
    );
    // What a local account has under such an id now is its own.
    for claim in claims.iter_mut().filter(|claim| local.objection_to_id(claim.from).is_some()) {
        claim.scope = Scope::Keys;
    }
    let may_stay = |claim: &Claim| claim.scope == Scope::Everything && claim.rival.is_none();
    let mut own_ids: HashMap<Name, u32> =
        claims.iter().filter(|claim| may_stay(claim)).map(|claim| (claim.name.clone(), claim.from)).collect();
    let needed = claims.iter().filter(|claim| !may_stay(claim)).count();
    let mut spare_ids = id_file.map.spare_ids(needed, &settings.id_range, &mut local).into_iter();
    let mut moves = Vec::new();
    for claim in claims {
        let is_same = claim.may_be_present && !different.contains(&claim.name);
        let to = present.get(&claim.name).copied().filter(|_| is_same);
        let via = match own_ids.get(&claim.name).filter(|_| claim.may_be_present) {
            _ if may_stay(&claim) => claim.from,
            Some(&own) => own,
            None => {
                let id = spare_ids.next().ok_or_else(|| {
                    Error::limit(
                        "the id-range is full; widen it first with `pveauth config set id-range FIRST-LAST`",
                    )
                })?;
                let state =
                    if to.is_some() || claim.name == EVERYONE { State::Replaced } else { State::Retired };
                id_file.reserve(Entry { id, name: claim.name.clone(), state }, claim.may_be_present);
                own_ids.extend(claim.may_be_present.then(|| (claim.name.clone(), id)));
                id
            }
        };
        check_is_not_local(&local, to)?;
        let Claim { name, scope, from, rival, .. } = claim;
        moves.push(Move { name, scope, from, rival, via, to });
    }
    Ok(moves)
}

fn check_is_not_local(local: &LocalAccounts, id: Option<u32>) -> Result<()> {
    match id.and_then(|id| local.objection_to_id(id)) {
        Some(clash) => Err(Error::invalid(format_args!("{clash}; renumber the local entry first"))),
        None => Ok(()),
    }
}

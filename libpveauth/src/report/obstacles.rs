//! What stands in the way of one user's login, in sentences.

use super::files::Files;
use super::rows::Row;
use super::site::NodeView;
use crate::factors::{Due, Kind, Locks, invitation};
use crate::format::domains::RealmKind;
use crate::format::secret_table::Layout;
use crate::format::times;
use crate::host::{self, ignored_keys};
use crate::names::{self, Name};
use crate::standing::{Standing, check_active, check_has_not_left};
use crate::{Result, accounts, admin};

/// Why the user gets nothing on a node, for each such node.
pub(super) fn on_nodes(files: &Files, nodes: &[NodeView<'_>], row: &Row) -> Result<Vec<String>> {
    let user = &row.userid;
    let closed =
        nodes.iter().filter(|node| !row.shell.contains(&node.name) && !row.gateway.contains(&node.name));
    let active = check_active(&files.domains, &files.users.cfg, user, files.now);
    if admin::is_local(user) {
        let known = closed.filter(|node| node.doubts.is_empty());
        let mut sentences: Vec<_> = known
            .map(|node| format!("{} has no local account with a shell for {user}.", node.name))
            .collect();
        if let Some(bar) = active.err().filter(|_| files.users.cfg.users.contains_key(user)) {
            sentences.push(format!("A node that was set up with --local-accounts refuses {user}: {bar}."));
        }
        return Ok(sentences);
    }
    if let Err(bar) = active {
        return Ok(vec![format!("{user} cannot log in on any node: {bar}.")]);
    }
    let sentence = |node: &NodeView<'_>| {
        Ok(format!("{user} cannot log in on {}: {}.", node.name, why_closed(files, node, user)?))
    };
    closed.map(sentence).collect()
}

fn why_closed(files: &Files, node: &NodeView<'_>, user: &Name) -> Result<String> {
    let standing = files.judge_on(&node.name)?.standing(user, files.now)?;
    if let Standing::Barred(bar) = standing {
        return Ok(bar.to_string());
    }
    if !node.is_set_up {
        return Ok("the node is not set up; run `pveauth setup` there".into());
    }
    if !node.is_this_node {
        return Ok("the node gives the user no account; this command says why when it is run there".into());
    }
    if let Err(bar) = check_has_not_left(&files.view, &files.domains, user) {
        return Ok(bar.to_string());
    }
    let omissions = accounts::survey(&files.view, files.now)?.omissions;
    Ok(
        match omissions
            .iter()
            .find(|omission| omission.name == user || omission.name == accounts::GROUP_OF_ALL)
        {
            Some(omission) => format!("{omission}; {}", omission.advice()),
            None => {
                "the node has no account for that yet; run `pveauth refresh`, and see `pveauth doctor`".into()
            }
        },
    )
}

/// For a caller who may see the user's credentials.
pub(super) fn in_credentials(files: &Files, row: &Row) -> Result<Vec<String>> {
    let (Files { view, settings, now, .. }, id, mut sentences) = (files, &row.userid, Vec::new());
    let (name, realm) = names::parse_user_id(id)?;
    let realm = files.domains.get(realm).filter(|realm| realm.check_open().is_ok());
    let Some((user, realm)) = files.users.cfg.users.get(id).zip(realm) else { return Ok(sentences) };

    let has_key = row.keys.as_ref().is_some_and(|keys| !keys.is_empty());
    if realm.kind() == Some(RealmKind::Pve) && view.secret(Layout::Passwords, name)?.is_none() {
        let keys = if has_key { "so only a key gets in" } else { "and no SSH key" };
        sentences.push(format!("{id} has no password, {keys}; `pveauth passwd {id}` sets one."));
    }
    let due = Due::on_node(id, user, realm, &view.tfa_file()?, settings)?;
    let lack = due.as_ref().and_then(Due::lack).map(|lack| format!("{id} owes a second factor: {lack}."));
    let way_out = match invitation::of(view, id, user, realm)? {
        Some(found) if !found.has_expired(*now) => Some(format!(
            "An invitation is pending until {}: the next login asks {id} for its code.",
            times::show(found.expire)
        )),
        Some(_) => Some(format!("The invitation has expired; `pveauth user invite {id}` makes a new one.")),
        None if lack.is_some() => {
            Some(format!("See `pveauth user invite {id}`, or `pveauth user tfa add {id}`."))
        }
        None => None,
    };
    if lack.is_some() || way_out.is_some() {
        sentences.push(Vec::from_iter(lack.into_iter().chain(way_out)).join(" "));
    }
    if due.is_some()
        && let Some(lock) = Locks::current(view, id, *now)?.reason(Kind::Totp)
    {
        sentences.push(format!("For {id}, {lock}."));
    }
    if admin::is_local(id) || (row.shell.is_empty() && row.gateway.is_empty()) {
        return Ok(sentences);
    }
    let may_have_key = has_key || (realm.is_directory() && settings.directory_keys.is_some());
    if !may_have_key && host::takes_only_keys()? {
        sentences.push(format!("{id} has no SSH key, and sshd takes no password on this node."));
    }
    for ignored in ignored_keys::find(view, std::slice::from_ref(id))? {
        sentences.push(format!("On this node, {ignored}; `{}` takes it over.", ignored.command()));
    }
    Ok(sentences)
}

//! All nodes side by side: this one as it is now, and the others as their files have them.

use foldhash::{HashMap, HashSet};

use super::files::{Earned, Files, uids_in_use};
use super::this_node::{self, Examination};
use crate::admin::Admin;
use crate::format::node_file::{Accounts, LastLogin, Logins};
use crate::format::times;
use crate::names::{Name, ROOT};
use crate::store::Node;
use crate::{Result, Store};

pub(super) struct NodeView<'a> {
    pub name: Name,
    pub is_this_node: bool,
    /// Why the node may have more to tell. Each begins with its name.
    pub doubts: Vec<String>,
    /// For a node that has never said so too, since its shells must not go unlisted.
    pub is_set_up: bool,
    /// What its users get: what they have earned, less those whom the node leaves out.
    pub given: Earned<'a>,
    pub accounts: Accounts,
    pub logins: Option<Logins>,
}

pub(super) fn all_nodes(files: &Files) -> Result<Vec<NodeView<'_>>> {
    files.view.nodes(files.now)?.into_iter().map(|node| NodeView::new(files, node)).collect()
}

impl<'a> NodeView<'a> {
    fn new(files: &'a Files, node: Node) -> Result<Self> {
        let (mut doubts, file) = match node.is_this_node {
            true => (
                Vec::new(),
                Some(Examination::new(files, &node.name)?.to_file(&files.view, &files.uids, files.now)),
            ),
            false => (Vec::from_iter(node.doubt()), node.file),
        };
        let (name, is_set_up) = (node.name, file.as_ref().is_none_or(|file| file.accounts.set_up));
        let (accounts, logins) = file.map(|file| (file.accounts, file.logins)).unwrap_or_default();

        // What an old file says of the set-up, or of whom the node leaves out, must hide nobody.
        let is_current = doubts.is_empty();
        let is_set_up = is_set_up || !is_current;
        let mut given = if is_set_up { files.earned_on(&name)? } else { Earned::default() };
        if is_current && accounts.basis != files.basis_on(&name, &given)? {
            doubts.push(format!(
                "{name} has not yet followed the last change of who has access, so its file is old"
            ));
        }
        let left_out: HashSet<&u32> = accounts.left_out.iter().filter(|_| doubts.is_empty()).collect();
        let has_account = |user: &&Name| files.uids.get(*user).is_some_and(|uid| !left_out.contains(uid));
        given.shell.retain(has_account);
        given.gateway.retain(has_account);

        doubts.extend(accounts.doubts.iter().map(|doubt| format!("{name} cannot tell everything: {doubt}")));
        Ok(Self { name, is_this_node: node.is_this_node, doubts, is_set_up, given, accounts, logins })
    }

    pub(super) fn last_login_of(&self, files: &Files, user: &str) -> Option<&LastLogin> {
        let logins = self.logins.as_ref()?;
        files.uids.get(user).and_then(|uid| logins.users.get(uid)).or_else(|| logins.local.get(user))
    }
}

/// A sentence for each thing that a reader must know of the nodes.
pub(super) fn warnings(nodes: &[NodeView<'_>], is_root: bool) -> Vec<String> {
    let doubts =
        nodes.iter().flat_map(|node| node.doubts.iter().map(|doubt| shown(&node.name, doubt, is_root)));
    let sentence =
        |doubt| format!("{doubt}. It may have more ways to root, local accounts and logins than are shown.");
    let mut sentences: Vec<_> = doubts.map(sentence).collect();
    sentences.dedup();
    sentences
}

/// A doubt can quote sudo, or a file that only root may read.
fn shown(node: &str, doubt: &str, is_root: bool) -> String {
    if is_root { doubt.to_owned() } else { format!("there is no current word from {node}") }
}

pub(super) fn since_when(nodes: &[NodeView<'_>]) -> String {
    sentence_on_records(nodes.iter().map(|node| (&node.name, &node.logins)))
}

fn sentence_on_records<'a>(nodes: impl Iterator<Item = (&'a Name, &'a Option<Logins>)>) -> String {
    let since = |(name, logins): (&Name, &Option<Logins>)| match logins {
        Some(logins) => format!("on {name} since {}", times::show(logins.since)),
        None => format!("on {name} not at all, as far as is known"),
    };
    format!(
        "Logins have been recorded {}. Earlier ones are not known.",
        Vec::from_iter(nodes.map(since)).join("; ")
    )
}

/// When keys were last used, on any node. This asks nothing else of this node, so it is cheap.
pub struct KeyUses {
    uids: HashMap<Name, u32>,
    by_node: Vec<(Name, Option<Logins>)>,
}

impl KeyUses {
    /// A listing of keys must not fail for this, so whatever is not known is a warning.
    pub fn read(admin: &Admin) -> Self {
        let mut uses = Self { uids: HashMap::default(), by_node: Vec::new() };
        let is_root = admin.caller() == ROOT;
        for (node, doubt) in uses
            .fill(admin.store(), admin.now())
            .unwrap_or_else(|cause| vec![("this node".into(), cause.to_string())])
        {
            admin.warn(format_args!("last-used may be too early: {}", shown(&node, &doubt, is_root)));
        }
        uses
    }

    /// Gives the doubts, each with its node.
    fn fill(&mut self, store: &Store, now: i64) -> Result<Vec<(Name, String)>> {
        self.uids = uids_in_use(store)?;
        let mut doubts = Vec::new();
        for node in store.nodes(now)? {
            let logins = if node.is_this_node {
                this_node::recorded_logins(store, &self.uids, &[])?
            } else {
                doubts.extend(node.doubt().map(|doubt| (node.name.clone(), doubt)));
                node.file.and_then(|file| file.logins)
            };
            self.by_node.push((node.name, logins));
        }
        Ok(doubts)
    }

    pub fn since_when(&self) -> String {
        sentence_on_records(self.by_node.iter().map(|(name, logins)| (name, logins)))
    }

    pub fn last_use(&self, user: &str, fingerprint: &str) -> Option<i64> {
        let uid = self.uids.get(user)?;
        self.by_node
            .iter()
            .filter_map(|(_, logins)| logins.as_ref()?.users.get(uid)?.last_use_of(fingerprint))
            .max()
    }
}

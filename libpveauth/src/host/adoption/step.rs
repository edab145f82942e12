//! The steps of an adoption. Each can be taken or reversed again, from wherever it was cut off.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::record::Record;
use super::{keys, local_account, moving};
use crate::admin::Admin;
use crate::system::ownership::{self, Mode, NewIds, Tally};
use crate::system::{cron, files};
use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "kebab-case")]
pub(super) enum Step {
    Move {
        from: PathBuf,
        to: PathBuf,
    },
    /// What the local account owns in this tree goes to the user.
    Reown {
        top: PathBuf,
    },
    Link {
        at: PathBuf,
        to: PathBuf,
    },
    /// Brings these entries of the user's own home, which was set aside, into the adopted one.
    Gather {
        from: PathBuf,
        to: PathBuf,
        names: Vec<String>,
    },
    /// Both accounts have a crontab. With the text that each had.
    MergeJobs {
        from: PathBuf,
        to: PathBuf,
        locals: String,
        users: String,
    },
    /// The local account no longer names the home, so `userdel --remove` cannot reach it.
    NoHome,
    Shell {
        shell: String,
    },
    /// As in `authorized_keys`. The user had none of them.
    Keys {
        lines: Vec<String>,
    },
}

impl Step {
    pub(super) fn take(&self, admin: &Admin, record: &Record) -> Result<()> {
        match self {
            Self::Move { from, to } => moving::rename(from, to),
            Self::Reown { top } => reown(top, record.ids_to_user(), Mode::Change).map(drop),
            Self::Link { at, to } => moving::link(at, to),
            Self::Gather { from, to, names } => moving::rename_entries(from, to, names),
            Self::MergeJobs { from, to, .. } => {
                remove_temporaries([from, to])?;
                let Some(more) = files::read(from)? else { return Ok(()) };
                files::write(to, &cron::merged(&files::read(to)?.unwrap_or_default(), &more))?;
                give_table(to, record.uid)?;
                files::remove(from).map(drop)
            }
            Self::NoHome => local_account::set_home(&record.local, Path::new(local_account::NO_HOME)),
            Self::Shell { shell } => admin.set_shell(&record.user, Some(shell)),
            Self::Keys { lines } => keys::add(admin, &record.user, lines),
        }
    }

    pub(super) fn reverse(&self, admin: &Admin, record: &Record) -> Result<()> {
        let user_exists = || admin.store().user_cfg().map(|cfg| cfg.users.contains_key(&record.user));
        match self {
            Self::Move { from, to } => moving::rename(to, from),
            Self::Reown { top } => reown(top, record.ids_to_local(), Mode::Change).map(drop),
            Self::Link { at, to } => moving::unlink(at, to),
            Self::Gather { from, to, names } => moving::rename_entries(to, from, names),
            Self::MergeJobs { from, to, locals, users } => {
                remove_temporaries([from, to])?;
                match files::read(to)? {
                    Some(table) if table == cron::merged(users, locals) => {
                        files::write(from, locals)?;
                        files::write(to, users)?;
                    }
                    // It has been edited, so its jobs cannot be told apart. They all go back with the home.
                    Some(table) if table != *users => moving::rename(to, from)?,
                    _ => {}
                }
                give_table(from, record.local.uid).and_then(|()| give_table(to, record.uid))
            }
            Self::NoHome => local_account::set_home(&record.local, &record.local.home),
            Self::Shell { .. } | Self::Keys { .. } if !user_exists()? => Ok(()),
            Self::Shell { shell } => {
                let is_unchanged = admin.shell_of(&record.user)?.chosen.as_ref() == Some(shell);
                if is_unchanged { admin.set_shell(&record.user, None) } else { Ok(()) }
            }
            Self::Keys { lines } => keys::delete(admin, &record.user, lines),
        }
    }

    /// It walks each tree, so one that cannot be changed is found before anything is.
    pub(super) fn describe(&self, record: &Record) -> Result<Vec<String>> {
        let (local, user) = (&record.local.name, &record.user);
        let line = match self {
            Self::Move { from, to } => format!("{} moves to {}.", from.display(), to.display()),
            Self::Reown { top } => return describe_reowning(top, record),
            Self::Link { at, to } => format!("{} becomes a link to {}.", at.display(), to.display()),
            Self::Gather { from, to, names } => format!(
                "The entries ({}) that only {} has come back into {}. The others stay there.",
                names.len(),
                from.display(),
                to.display()
            ),
            Self::MergeJobs { to, .. } => format!(
                "The crontab of {local} is added to {}, but for the jobs that are there already. \
                 Any settings there apply to the added jobs too.",
                to.display()
            ),
            Self::NoHome => return Ok(Vec::new()),
            Self::Shell { shell } => format!("{user} gets the shell {shell}, on every node."),
            Self::Keys { lines } => {
                return Ok(keys::named(lines)
                    .map(|key| format!("{user} gets the key {key}, for every node."))
                    .collect());
            }
        };
        Ok(vec![line])
    }

    pub(super) fn describe_undo(&self, record: &Record) -> Option<String> {
        let (local, user) = (&record.local.name, &record.user);
        Some(match self {
            Self::Move { from, to } => format!("{} moves back to {}.", to.display(), from.display()),
            Self::Reown { top } => format!("What {user} owns in {} goes to {local}.", top.display()),
            Self::Link { at, .. } => format!("The link {} is removed.", at.display()),
            Self::Gather { from, names, .. } => {
                format!("The entries ({}) that came from {} go back there.", names.len(), from.display())
            }
            Self::MergeJobs { .. } => {
                format!("Each account gets its crontab back; an edited one goes to {local} whole.")
            }
            Self::NoHome => return None,
            Self::Shell { shell } => format!("{user} no longer has {shell} as a shell of their own."),
            Self::Keys { lines } => {
                format!("{user} loses the keys {}.", keys::named(lines).collect::<Vec<_>>().join(", "))
            }
        })
    }
}

fn reown(top: &Path, (uids, gids): (NewIds, NewIds), mode: Mode) -> Result<Tally> {
    ownership::change_apart(top, (&uids, &gids), &|_| false, mode)
}

fn describe_reowning(top: &Path, record: &Record) -> Result<Vec<String>> {
    // The tree is still in its old place, unless an earlier run has moved it.
    let old_place = record.steps.iter().find_map(|step| match step {
        Step::Move { from, to } if to == top && moving::exists(from) && !from.is_symlink() => Some(&**from),
        _ => None,
    });
    let tally = reown(old_place.unwrap_or(top), record.ids_to_user(), Mode::Count)?;
    let (local, count) = (&record.local.name, tally.files.get(&record.local.uid).unwrap_or(&0));
    let files = format!("The files ({count}) of {local} in {} go to {}.", top.display(), record.user);
    let mounts = tally
        .mounts
        .iter()
        .map(|mount| format!("{} is a mount, whose files keep their owners.", mount.display()));
    Ok([files].into_iter().chain(mounts).collect())
}

fn remove_temporaries(tables: [&PathBuf; 2]) -> Result<()> {
    tables.into_iter().try_for_each(|table| files::remove(files::temporary_for(table)).map(drop))
}

/// As `crontab` leaves a table. cron runs none with another owner or mode.
fn give_table(table: &Path, uid: u32) -> Result<()> {
    if !moving::exists(table) {
        return Ok(());
    }
    let given = fs::metadata(cron::USERS_TABLES).and_then(|spool| {
        fs::set_permissions(table, Permissions::from_mode(0o600))?;
        lchown(table, Some(uid), Some(spool.gid()))
    });
    given.map_err(|cause| Error::io("change the owner of", table, cause))
}

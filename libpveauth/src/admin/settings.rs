//! pveauth.cfg. It decides who is root on every node, so only `root@pam` changes it.
//!
//! None of this needs a sound file, since it is the way to mend one.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Admin, denied};
use crate::accounts::{self, Access, AccessChange};
use crate::format::settings::{self, FIRST_KEYS, Key, Settings};
use crate::format::settings_edit::{checked_value, find_key, lines_about, with_value};
use crate::names::{Name, ROOT};
use crate::store::{File, Lock, SignalHold};
use crate::system::shells;
use crate::{Error, Result};

/// What `config set` or `config unset` is asked for.
pub struct SettingChange<'a> {
    pub key: &'a str,
    /// `None` removes the key, which may then be an unknown one.
    pub value: Option<&'a str>,
    pub dry_run: bool,
    pub force: bool,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SettingOutcome {
    pub key: String,
    /// These two are `None` while the file lacks the key.
    pub old: Option<String>,
    pub new: Option<String>,
    /// Whether the file was changed, or in a dry run would be.
    pub changed: bool,
    pub access: Vec<ChangeOnNodes>,
    /// Another line is bad, so no Proxmox user can log in yet.
    pub is_still_damaged: bool,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct ChangeOnNodes {
    #[serde(flatten)]
    pub change: AccessChange,
    pub nodes: Vec<Name>,
}

#[non_exhaustive]
pub struct SettingValues {
    /// From the file, or else the default.
    pub values: BTreeMap<&'static str, String>,
    pub is_damaged: bool,
}

/// The file before and after a change.
struct Edit {
    before: Vec<u8>,
    after: Vec<u8>,
}

impl Admin {
    /// One setting, or all. They tell whose key needs no factor, so they are for those who may audit access.
    pub fn settings(&self, only: Option<&str>) -> Result<SettingValues> {
        if self.caller != ROOT {
            self.read()?.1.audit_access()?;
        }
        let only = only.map(find_key).transpose()?;
        self.store.check_directory()?;
        let file = self.settings_file()?;
        let mut values = settings::effective(&file)?;
        if !settings::values(&file)?.contains_key("release") {
            values.insert("release", self.store.release(&Settings::default()).major().to_string());
        }
        values.retain(|&name, _| only.is_none_or(|key| key.name == name));
        let (warnings, is_damaged) = self.faults_of(&file);
        warnings.iter().for_each(|warning| self.warn(warning));
        Ok(SettingValues { values, is_damaged })
    }

    pub fn change_setting(&self, change: &SettingChange<'_>) -> Result<SettingOutcome> {
        if self.caller != ROOT {
            return Err(denied(format_args!("only {ROOT} may change the settings")));
        }
        let (key, value) = self.checked(change)?;
        let mut edit = self.edit(&key, value.as_deref())?;
        if !change.dry_run && edit.after != edit.before {
            edit = self
                .uninterrupted(SignalHold::from_next_lock(), || self.write_setting(&key, value.as_deref()))?;
        }
        let (mut warnings, is_still_damaged) = self.faults_of(&edit.after);
        let mut outcome = SettingOutcome {
            old: settings::values(&edit.before)?.remove(&key),
            new: value,
            key,
            changed: edit.after != edit.before,
            access: Vec::new(),
            is_still_damaged,
        };
        // A line that had no effect may still be what somebody meant.
        let lines = lines_about(&edit.before, &outcome.key)?;
        if lines.len() > usize::from(outcome.old.is_some()) {
            warnings.push(format!("this takes away each of these lines: '{}'", lines.join("', '")));
        }
        if let Ok(after) = Settings::parse(&edit.after) {
            if !change.dry_run && outcome.changed {
                warnings.extend(accounts::follow_settings(&self.store, self.now()));
            }
            let before = Settings::parse(&edit.before).ok();
            match self.access_changes(before.as_ref(), &after) {
                Ok(changes) => outcome.access = changes,
                Err(cause) => {
                    warnings.push(format!("it cannot be told who gains or loses anything: {cause}"))
                }
            }
            warnings.extend(before.and_then(|before| side_effect(&before, &after, &outcome.access)));
        }
        // The refresh finds the file's faults too.
        let is_first = |&(place, warning): &(usize, &String)| !warnings[..place].contains(warning);
        warnings.iter().enumerate().filter(is_first).for_each(|(_, warning)| self.warn(warning));
        Ok(outcome)
    }

    /// The key and the value, as the file is to have them.
    fn checked(&self, change: &SettingChange<'_>) -> Result<(String, Option<String>)> {
        let Some(typed) = change.value else {
            return match find_key(change.key) {
                Ok(key) => Ok((key.name.to_owned(), None)),
                Err(unknown) => {
                    let Edit { before, after } = self.edit(change.key, None)?;
                    if before == after { Err(unknown) } else { Ok((change.key.to_owned(), None)) }
                }
            };
        };
        let key = find_key(change.key)?;
        let value = checked_value(key, typed)?;
        if key.name == "shell" && !shells::is_program(&value) && !change.force {
            return Err(Error::invalid(format_args!(
                "{value} is no program on this node, so nobody would get a shell here; --force sets it all the same"
            )));
        }
        match self.check_nodes_understand(key) {
            Err(doubt) if change.force => self.warn(doubt),
            Err(doubt) => {
                return Err(Error::new(doubt.kind(), format_args!("{doubt}; --force sets it all the same")));
            }
            Ok(()) => {}
        }
        Ok((key.name.to_owned(), Some(value)))
    }

    fn check_nodes_understand(&self, key: Key) -> Result<()> {
        if FIRST_KEYS.contains(&key) {
            return Ok(());
        }
        let mut nodes = self.store.nodes(self.now())?;
        nodes.retain(|node| !node.is_this_node && !node.understands(key.name));
        let reasons: Vec<_> = nodes
            .iter()
            .map(|node| node.doubt().unwrap_or_else(|| format!("{} runs a release without it", node.name)))
            .collect();
        if reasons.is_empty() {
            return Ok(());
        }
        Err(Error::invalid(format_args!(
            "not every node is known to understand {}: {}. An older release ignores the key, and then ends fewer \
             sessions, so upgrade first",
            key.name,
            reasons.join("; ")
        )))
    }

    /// A file that is no text at all cannot be edited by lines.
    fn settings_file(&self) -> Result<Vec<u8>> {
        self.store.check_mounted()?;
        self.store.load(File::Settings, |file| settings::values(file).map(|_| file.to_vec()))
    }

    fn edit(&self, key: &str, value: Option<&str>) -> Result<Edit> {
        let before = self.settings_file()?;
        Ok(Edit { after: with_value(&before, key, value)?, before })
    }

    fn write_setting(&self, key: &str, value: Option<&str>) -> Result<Edit> {
        let _lock = self.store.lock(Lock::Users)?;
        let edit = self.edit(key, value)?;
        let staged = self.store.stage_settings(&edit.before, &edit.after)?;
        let committed = staged.commit();
        self.log_change(committed.as_ref().err());
        committed.map(|()| edit)
    }

    /// What is wrong with `file`, and whether that stops logins.
    fn faults_of(&self, file: &[u8]) -> (Vec<String>, bool) {
        let path = self.store.path(File::Settings);
        let (faults, is_damaged) = match Settings::parse(file) {
            Ok(settings) => {
                // The mistakes tell of users and realms. If those cannot be read, every other command says so.
                let mistakes = (self.caller == ROOT)
                    .then(|| accounts::mistakes_under(&self.store, &settings, self.now()));
                let mistakes =
                    mistakes.and_then(Result::ok).into_iter().flatten().map(|mistake| mistake.message);
                (settings.warnings.iter().map(ToString::to_string).chain(mistakes).collect(), false)
            }
            Err(cause) => (vec![format!("{cause}. Until then no Proxmox user can log in")], true),
        };
        (faults.iter().map(|fault| format!("{}: {fault}", path.display())).collect(), is_damaged)
    }

    /// Under a damaged file nobody had anything. Other nodes are taken to have this one's local accounts and groups.
    fn access_changes(&self, before: Option<&Settings>, after: &Settings) -> Result<Vec<ChangeOnNodes>> {
        let access_on = |node: &str, settings: &Settings| {
            let mut settings = settings.clone();
            settings.login_rule.path = settings.login_rule.path_on(node)?;
            accounts::access_under(&self.store, &settings, self.now())
        };
        let mut nodes_of = BTreeMap::<AccessChange, Vec<Name>>::new();
        for node in self.store.nodes(self.now())?.iter().filter(|_| before != Some(after)) {
            let earlier = before.map(|before| access_on(&node.name, before)).transpose()?.unwrap_or_default();
            for change in earlier.changes_to(&access_on(&node.name, after)?) {
                nodes_of.entry(change).or_default().push(node.name.clone());
            }
        }
        Ok(nodes_of.into_iter().map(|(change, nodes)| ChangeOnNodes { change, nodes }).collect())
    }
}

/// What a change does that is no gain or loss of access.
fn side_effect(before: &Settings, after: &Settings, changes: &[ChangeOnNodes]) -> Option<String> {
    let ends_a_login = |lost: &Name| lost == Access::SHELL || lost == Access::GATEWAY;
    if after.end_sessions && changes.iter().any(|one| one.change.lost.iter().any(ends_a_login)) {
        Some("end-sessions is on, so the processes of those who lose a shell or the gateway are ended".into())
    } else if before.home != after.home {
        Some(format!("homes that exist as {} are not moved", before.home))
    } else if before.group_prefix != after.group_prefix {
        let (old, new) = (&before.group_prefix, &after.group_prefix);
        Some(format!(
            "each group {old}NAME becomes {new}NAME, so its members lose what sudoers gives the old name"
        ))
    } else {
        None
    }
}

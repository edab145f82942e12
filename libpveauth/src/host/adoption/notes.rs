//! What an adoption leaves as it is. Above all it copies no right, since that would outlast a demotion in Proxmox.

use std::collections::BTreeSet;
use std::path::Path;

use super::record::Record;
use super::step::Step;
use super::{home, keys};
use crate::accounts::belongings;
use crate::accounts::granting_files::GrantingFiles;
use crate::admin::Admin;
use crate::format::settings::Settings;
use crate::names::PAM_REALM;
use crate::standing::{self, Standing};
use crate::store::File;
use crate::system::ownership::{self, Mode, NewIds};
use crate::system::{cron, groups, includes, lingering, shells};
use crate::{Result, Store};

/// Groups that only read logs. Any other is taken to be for those who may change the node.
const LOG_READERS: [&str; 2] = ["adm", "systemd-journal"];
const SUDO: &str = "sudo";
/// `useradd` names every account in these.
const NAMING_EVERYONE: [&str; 4] = [groups::FILE, "/etc/gshadow", "/etc/subuid", "/etc/subgid"];

pub(super) fn about(admin: &Admin, record: &Record, with_keys: bool, now: i64) -> Result<Vec<String>> {
    let view = admin.store().pin(&[File::Users, File::Domains, File::Settings])?;
    let (settings, local, user) = (view.settings()?, &record.local.name, &record.user);

    let mut notes = Vec::new();
    match standing::on_this_node(&view, &settings, user, now)? {
        Standing::Shell => {}
        Standing::Gateway => notes.push(format!("{user} has no shell on this node, only the gateway.")),
        Standing::Barred(bar) => notes.push(format!("{user} has no shell on this node: {bar}.")),
    }
    notes.extend(of_shell(admin, record)?);
    notes.extend(keys::notes(admin, record, with_keys)?);
    notes.extend(of_rights(record, &settings)?);
    notes.extend(of_pam_user(&view, record)?);
    for table in cron::system_tables_naming(local) {
        notes.push(format!(
            "{} has jobs for {local}, which stop until you name {user} there.",
            table.display()
        ));
    }
    if lingering::files_of(local).next().is_some() {
        notes.push(format!(
            "The services of {local} stop lingering; `loginctl enable-linger {user}` starts them."
        ));
    }
    notes.extend(of_other_files(record));
    Ok(notes)
}

fn of_shell(admin: &Admin, record: &Record) -> Result<Option<String>> {
    let (user, old, present) = (&record.user, &record.local.shell, admin.shell_of(&record.user)?.shell);
    let moves = record.steps.iter().any(|step| matches!(step, Step::Shell { .. }));
    let differs = !moves && !old.is_empty() && shells::name_of(old) != shells::name_of(&present);
    Ok(differs.then(|| format!("{user} keeps the shell {present}, and does not get {old}.")))
}

/// Groups, sudoers and the other files that name the account, with the setting that would stand in for them.
fn of_rights(record: &Record, settings: &Settings) -> Result<Vec<String>> {
    let (account, local, user) = (&record.local, &record.local.name, &record.user);
    let (mut notes, mut wanted) = (Vec::new(), BTreeSet::new());
    for group in groups::all()? {
        let is_primary = group.gid == account.gid;
        let is_member =
            if is_primary { !record.has_own_group } else { group.members.iter().any(|name| name == local) };
        if !is_member {
            continue;
        }
        let name = group.name;
        notes.push(match settings.local_groups.iter().find(|(given, _)| *given == name) {
            Some((_, privileges)) => {
                format!("{local} is in the group {name}, which {user} has only with {privileges}.")
            }
            None => format!("{local} is in the group {name}, which {user} does not get."),
        });
        wanted.extend((group.gid != 0 && name != local).then_some(name));
    }

    let spellings = [local.to_string(), format!("%{local}"), format!("#{}", account.uid)];
    let mut sudoers = BTreeSet::new();
    for line in includes::sudoers() {
        if line.words.iter().any(|word| spellings.iter().any(|own| own.eq_ignore_ascii_case(word))) {
            notes.push(format!(
                "{} names {local}, and not {user}: {}",
                line.file.display(),
                line.words.join(" ")
            ));
            wanted.insert(SUDO.to_owned());
            sudoers.insert(line.file);
        }
    }
    if wanted.contains(SUDO) {
        notes.push(format!(
            "Unlike {local}, {user} cannot log in while /etc/pve is down. Make sure that root can, or another local account with sudo."
        ));
    }
    notes.extend(replacement(settings, wanted));

    let granting_files = GrantingFiles::read();
    let is_news = |file: &&Path| !sudoers.contains(*file) && !NAMING_EVERYONE.map(Path::new).contains(file);
    let naming = granting_files.naming(local).filter(is_news).map(Path::to_owned);
    for file in naming.chain(granting_files.key_files_of(local)) {
        notes.push(format!("What {} says of {local} does not apply to {user}.", file.display()));
    }
    Ok(notes)
}

/// The whole new value of `local-groups`, unless it gives these groups already.
fn replacement(settings: &Settings, mut wanted: BTreeSet<String>) -> Option<String> {
    wanted.retain(|name| settings.local_groups.iter().all(|(given, _)| given != name));
    let kept = settings.local_groups.iter().map(|(name, privileges)| format!("{name}={privileges}"));
    let added = wanted.iter().map(|name| {
        format!("{name}={}", if LOG_READERS.contains(&name.as_str()) { "Sys.Syslog" } else { "Sys.Modify" })
    });
    let value = kept.chain(added).collect::<Vec<_>>().join(" ");
    (!wanted.is_empty()).then(|| {
        format!("To give such rights to everyone with a privilege, run `pveauth config set local-groups '{value}'`.")
    })
}

fn of_pam_user(view: &Store, record: &Record) -> Result<Option<String>> {
    let id = format!("{}@{PAM_REALM}", record.local.name);
    Ok(view.user_cfg()?.users.contains_key(id.as_str()).then(|| {
        format!(
            "The user {id} keeps its permissions and API tokens, but can no longer log in on this node. Once {} has \
             what it needs, run `pveauth user delete {id}`.",
            record.user
        )
    }))
}

/// The next account that `useradd` makes after a `userdel` would own these.
fn of_other_files(record: &Record) -> Vec<String> {
    let local = &record.local;
    let home = home::old_home(record).ok().flatten().map(|(home, _)| home);
    let is_moved = |path: &Path| {
        let moves = |step: &Step| matches!(step, Step::Move { from, .. } | Step::MergeJobs { from, .. } if from == path);
        Some(path) == home.as_deref() || record.steps.iter().any(moves)
    };
    let uids = NewIds::from([(local.uid, record.uid)]);
    let note = |place: &Path| match ownership::change_apart(
        place,
        (&uids, &NewIds::new()),
        &is_moved,
        Mode::Count,
    ) {
        Ok(tally) => {
            let count = tally.files.get(&local.uid)?;
            Some(format!(
                "The other files ({count}) of {} in {} keep the uid {}.",
                local.name,
                place.display(),
                local.uid
            ))
        }
        Err(cause) => Some(format!("{} may have other files in {}: {cause}.", local.name, place.display())),
    };
    belongings::shared_places().filter_map(|place| note(&place)).collect()
}

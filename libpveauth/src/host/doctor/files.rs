//! Whether the cluster's files can be read and trusted, and keep their secrets.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::format::domains::Realm;
use crate::format::secret_table::Layout;
use crate::format::{WarningKind, settings};
use crate::host::finding::{Check, Finding, Severity};
use crate::store::{File, Loss, Store};
use crate::system::files;
use crate::wire::peer;
use crate::{Error, ErrorKind, helper};

pub const CHECK: &str = "files";
pub const RESTART_CLUSTER: &str = "see `systemctl status pve-cluster`, and restart it";

const MEND_SETTING: &str = "give that key one good line with `pveauth config set KEY VALUE`, or remove its \
    lines with `pveauth config unset KEY`";

pub fn is_fault(finding: &Finding) -> bool {
    finding.check == CHECK && finding.severity == Severity::Fault
}

/// Nothing, unless the cluster file system is stopped, dead, hung or out of date; then no other check can be made.
pub fn check_responds(store: &Store) -> Vec<Finding> {
    let Err(hung) = store.check_mounted().and_then(|()| store.check_answers(&[File::Users])) else {
        return Vec::new();
    };
    let mut check = Check::new(CHECK);
    check.fault(hung, RESTART_CLUSTER);
    check.finish("")
}

pub fn check(store: &Store) -> Vec<Finding> {
    let mut check = Check::new(CHECK);
    let directory = store.config_dir().display();
    // On the cluster file system, owners and modes are fixed.
    let is_ordinary = !store.is_cluster_mount();
    if is_ordinary && !store.config_dir().is_dir() {
        check
            .fault(format_args!("{directory} does not exist"), "make the first user with `pveauth user add`");
    }
    check_contents(&mut check, store);
    if is_ordinary {
        check_secrecy(&mut check, store);
    }
    if let Err(error) = peer::program() {
        check.fault(error, "install pveauth again; su and passwd refuse our users while the service is down");
    }
    if let Err(error) = helper::program() {
        check.fault(
            error,
            "install pveauth again; only the pve realm, TOTP and recovery keys work without it",
        );
    }
    check.finish(format_args!("the files in {directory} are readable, trusted and private"))
}

fn check_contents(check: &mut Check, store: &Store) {
    let (mut errors, mut reported) = (Vec::new(), Vec::new());
    match store.settings() {
        Ok(settings) => {
            for warning in settings.warnings {
                check.warning(
                    format_args!("{}: {warning}", store.path(File::Settings).display()),
                    MEND_SETTING,
                );
            }
        }
        // A file that is no text at all has no line to mend.
        Err(error) if store.load(File::Settings, settings::values).is_ok() => {
            check.fault(&error, MEND_SETTING);
            reported.push(error);
        }
        Err(error) => errors.push(error),
    }
    for warning in
        store.user_cfg().map(|cfg| cfg.warnings).map_err(|error| errors.push(error)).unwrap_or_default()
    {
        let message = format!("{}: {warning}", store.path(File::Users).display());
        match warning.kind {
            WarningKind::Ambiguous(_) => check.fault(message, "delete the one that is not in use"),
            _ => check.warning(message, "mend or remove that line"),
        }
    }
    errors.extend(store.user_shells().err());
    let realms = store.domains().map_err(|error| errors.push(error)).map(|domains| domains.realms);
    for slip in realms.iter().flatten().flat_map(Realm::slips) {
        check.warning(format_args!("{}: {slip}", store.path(File::Domains).display()), "mend that line");
    }
    errors.extend(store.tfa().err());
    errors.extend([Layout::Passwords, Layout::Tokens].iter().filter_map(|&l| store.secret_table(l).err()));
    reported.extend(check_losses(check, store));
    for error in errors {
        if !reported.contains(&error) {
            check.fault(&error, remedy(&error));
            reported.push(error);
        }
    }
}

/// Returns the errors that it has reported.
fn check_losses(check: &mut Check, store: &Store) -> Vec<Error> {
    let mut reported = Vec::new();
    for file in File::NAMED {
        let Err(error) = store.version(file) else { continue };
        let remedy = match store.loss_of(file) {
            Some(Loss::SeenBefore) => {
                "if this node has joined a cluster that has no such file, run `pveauth ids repair`. Otherwise \
                 restore it from a backup; to accept the loss, write `{}` to tfa.cfg, or make domains.cfg empty"
            }
            Some(Loss::CutOff) => "rename the newest of those files into its place, or delete them all",
            None => continue,
        };
        check.fault(&error, remedy);
        reported.push(error);
    }
    reported
}

pub fn remedy(error: &Error) -> &'static str {
    match error.kind() {
        ErrorKind::Unreachable => RESTART_CLUSTER,
        ErrorKind::Untrusted => "give it to root with `chown root`, and close it with `chmod go-w`",
        ErrorKind::Io if !nix::unistd::geteuid().is_root() => "run `pveauth doctor` as root",
        _ => "mend the file, or restore it from a backup",
    }
}

fn check_secrecy(check: &mut Check, store: &Store) {
    let bind_passwords = [File::BindPassword(""), File::OldBindPassword("")]
        .map(|file| store.path(file).parent().map(files::list).unwrap_or_default());
    let secrets = [File::Passwords, File::Tokens, File::Tfa].map(|file| store.path(file));
    for file in secrets.iter().chain(bind_passwords.iter().flatten()) {
        let mut directories = file.ancestors().skip(1).take_while(|d| d.starts_with(store.config_dir()));
        let remedy = format_args!("run `chmod 600 {}`", file.display());
        if allows(file, 0o044) && directories.all(|directory| allows(directory, 0o011)) {
            check.fault(format_args!("others than root can read the secrets in {}", file.display()), remedy);
        } else if allows(file, 0o044) {
            check.warning(format_args!("only its directory's mode keeps {} secret", file.display()), remedy);
        }
    }
    let users = store.path(File::Users);
    let has_keys =
        || store.user_cfg().is_ok_and(|cfg| cfg.users.values().any(|u| u.old_style_keys().count() > 0));
    if allows(&users, 0o004) && has_keys() {
        check.fault(
            format_args!("everyone can read the second-factor keys in {}", users.display()),
            format_args!("run `chmod 640 {}`", users.display()),
        );
    }
}

fn allows(path: &Path, bits: u32) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.mode() & bits != 0)
}

//! What each caller may ask of the service. Every such rule is here.

use pveauth_snapshot::Snapshot;

use super::caller::{Caller, Rank};
use super::protocol::{BrowserStep, Errand, LoginRequest, Step, Terms};
use super::purpose::Purpose;
use crate::conversation::Circumstances;
use crate::names::{Name, PAM_REALM};
use crate::wire::{CLIENTS_GROUP, Directory, Welcome};
use crate::{Store, admin, limits};

/// Takes out of `purpose` what the caller's word cannot establish. The error is the answer to the caller.
pub(super) fn judge(purpose: &mut Purpose, caller: &Caller, store: &Store) -> Result<(), Welcome> {
    if caller.rank == Rank::Root { judge_root(purpose, store) } else { confine(purpose, caller, store) }
}

fn judge_root(purpose: &Purpose, store: &Store) -> Result<(), Welcome> {
    match purpose {
        Purpose::Ping | Purpose::Log(_) | Purpose::LoginNote(_) => Ok(()),
        // It is told why it has no use for them.
        Purpose::Guests(request) => check_directory(&request.config_dir, store),
        Purpose::GraceHash(_) => Err(for_a_child()),
        Purpose::Files(request) => check_directory(&request.config_dir, store),
        Purpose::Login(request) => {
            // Root may choose a state directory, provided that its path leads to the same one here.
            let theirs = &request.terms.state_dir;
            if !theirs.path.is_absolute() || *theirs != Directory::at(&theirs.path) {
                return Err(other_directories());
            }
            check_directory(&request.terms.config_dir, store)
        }
        Purpose::Question(_) | Purpose::Browser(_) | Purpose::Command(_) => Err(without_need()),
    }
}

/// Whether `next` may follow the authentication `first` on its connection.
pub(super) fn may_follow(first: &LoginRequest, next: &LoginRequest) -> bool {
    next.step == Step::CheckLinuxAccount { by_key_alone: false }
        && next.name == first.name
        && next.terms.store() == first.terms.store()
        && next.terms.origin == first.terms.origin
}

/// How many dialogues the caller may have at once; `None` if this request counts as none.
pub(super) fn most_dialogues(purpose: &Purpose, rank: Rank) -> Option<usize> {
    match (purpose, rank) {
        (Purpose::Ping | Purpose::Question(_) | Purpose::Guests(_), _) | (_, Rank::Root) => None,
        (Purpose::Command(_), _) | (_, Rank::Account) => Some(limits::ACCOUNT_DIALOGUES),
        (_, Rank::Client) => Some(limits::CLIENT_DIALOGUES),
    }
}

fn confine(purpose: &mut Purpose, caller: &Caller, store: &Store) -> Result<(), Welcome> {
    match purpose {
        Purpose::Ping => Ok(()),
        Purpose::GraceHash(_) => Err(for_a_child()),
        Purpose::Files(_) | Purpose::Log(_) => Err(for_root("read files or write to the cluster log")),
        Purpose::LoginNote(_) => Err(for_root("add to the record of logins")),
        Purpose::Command(request) => {
            check_directory(&request.config_dir, store)?;
            // As pveauth-sudo, a command knows only the default directories.
            check_directory(&request.config_dir, &Store::default())
        }
        // Who may make calls is asked anew for each, in `guests/admission.rs`.
        Purpose::Guests(request) => check_directory(&request.config_dir, store),
        Purpose::Question(request) => {
            check_directory(&request.config_dir, store)?;
            require_client(caller, "ask about users, permissions, tokens or tickets")
        }
        Purpose::Login(request) => confine_login(request, caller, store),
        Purpose::Browser(request) => {
            confine_terms(&mut request.terms, caller, store)?;
            match &mut request.step {
                BrowserStep::Begin(Errand::KeyLogin { user, .. }) => {
                    *user = confine_name(user, caller, store)?.into();
                    Ok(())
                }
                BrowserStep::Begin(_) => require_client(caller, "begin an OpenID login or an enrolment"),
                // It finds only what the same uid has begun.
                BrowserStep::Finish(_) => Ok(()),
            }
        }
    }
}

fn confine_login(request: &mut LoginRequest, caller: &Caller, store: &Store) -> Result<(), Welcome> {
    confine_terms(&mut request.terms, caller, store)?;
    // A key that sshd has accepted spares the password, and a session the second factor.
    // A PAM hook would make the line in the log count for fail2ban.
    request.circumstances = Circumstances::default();
    match request.step {
        Step::SshKeys { .. } => Err(for_root("ask for a user's SSH keys")),
        Step::ChangePassword { with_old: false } => Err(for_root("set a password without the old one")),
        Step::CheckLocal { .. } if is_own_local_account(&request.name, caller, store) => Ok(()),
        Step::CheckLocal { .. } => require_client(caller, "check other accounts"),
        Step::LogIn
        | Step::Authenticate
        | Step::CheckAccount
        | Step::CheckLinuxAccount { .. }
        | Step::CheckPasswordIsOurs
        | Step::VerifyPassword
        | Step::ChangePassword { with_old: true } => {
            request.name = confine_name(&request.name, caller, store)?;
            Ok(())
        }
    }
}

/// With a code that no password came before, a caller could lock anybody's factors.
pub(super) fn may_ask_for_factor_alone(account: &str, caller: &Caller, store: &Store) -> bool {
    caller.rank == Rank::Root || is_own_local_account(account, caller, store)
}

fn confine_terms(terms: &mut Terms, caller: &Caller, store: &Store) -> Result<(), Welcome> {
    check_directory(&terms.config_dir, store)?;
    if terms.state_dir.path != store.state_dir() || !terms.shares_failures {
        return Err(for_root("choose another state directory"));
    }
    if terms.second_factor_only {
        return Err(for_root("skip the password (second_factor_only)"));
    }
    if let (Rank::Account, Some(origin)) = (caller.rank, &mut terms.origin) {
        origin.host.clear();
    }
    Ok(())
}

/// The service looks only at its own path, never at the caller's.
fn check_directory(theirs: &Directory, store: &Store) -> Result<(), Welcome> {
    if *theirs == Directory::at(store.config_dir()) { Ok(()) } else { Err(other_directories()) }
}

fn for_a_child() -> Welcome {
    Welcome::Declined("only a child does that".into())
}

fn other_directories() -> Welcome {
    Welcome::Declined("it serves other directories".into())
}

pub(super) fn without_need() -> Welcome {
    Welcome::Declined("whoever can read the files does that without it".into())
}

/// A client's choice; for any other account its own user id, if that is what `typed` stands for.
fn confine_name(typed: &str, caller: &Caller, store: &Store) -> Result<Name, Welcome> {
    if caller.rank != Rank::Account {
        return Ok(typed.into());
    }
    let is_other_spelling = |own: &Name| {
        let found = Snapshot::open(store.state_dir()).and_then(|snapshot| snapshot.user_by_name(typed));
        found.ok().flatten().is_some_and(|user| user.uid == caller.uid && user.name == *own)
    };
    let own = admin::user_of_uid(store, caller.uid).ok();
    own.filter(|own| own == typed || is_other_spelling(own))
        .ok_or_else(|| for_clients(caller, "log others in"))
}

fn is_own_local_account(account: &str, caller: &Caller, store: &Store) -> bool {
    admin::user_of_uid(store, caller.uid).is_ok_and(|own| own == format!("{account}@{PAM_REALM}"))
}

fn require_client(caller: &Caller, deed: &str) -> Result<(), Welcome> {
    if caller.rank == Rank::Account { Err(for_clients(caller, deed)) } else { Ok(()) }
}

fn for_clients(caller: &Caller, deed: &str) -> Welcome {
    let account = caller.shown_name();
    Welcome::Forbidden(format!(
        "the account {account} may not {deed}: that takes the group {CLIENTS_GROUP}. \
         Root gives it with `usermod -aG {CLIENTS_GROUP} {account}`; then start this program again"
    ))
}

pub(super) fn without_account(caller: &Caller) -> Welcome {
    Welcome::Forbidden(format!(
        "no account has the user id {}: run this program under one, or in the group {CLIENTS_GROUP}",
        caller.uid
    ))
}

fn for_root(deed: &str) -> Welcome {
    Welcome::Forbidden(format!("only root may {deed}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::db::messages::{Question, QuestionRequest};
    use crate::login::{Options, Origin};
    use crate::service::protocol::BrowserRequest;
    use crate::store::messages::FilesRequest;

    /// Every system has the account of uid 0, so as an ordinary account its user is `root@pam`.
    const OWN: &str = "root@pam";

    fn store() -> Store {
        Store::new("/nowhere/pve", "/nowhere/state")
    }

    fn terms(store: &Store, options: &Options) -> Terms {
        Terms::new(store, options, Origin { service: "site".into(), host: "192.0.2.7".into() })
    }

    fn login(step: Step, name: &str) -> LoginRequest {
        let circumstances = Circumstances {
            shown_key: Some("ssh-ed25519 AAAA".into()),
            session: Some("session".into()),
            is_sudo: true,
            pam_hook: Some("auth".into()),
            ..Circumstances::default()
        };
        LoginRequest::new(step, name, terms(&store(), &Options::default()), circumstances)
    }

    fn judged(mut purpose: Purpose, rank: Rank) -> Result<Purpose, Welcome> {
        judge(&mut purpose, &Caller { uid: 0, pid: 1, rank }, &store()).map(|()| purpose)
    }

    /// For root, a client and another account.
    fn allowed(purpose: impl Fn() -> Purpose) -> [bool; 3] {
        [Rank::Root, Rank::Client, Rank::Account].map(|rank| judged(purpose(), rank).is_ok())
    }

    #[test]
    fn who_may_take_which_step() {
        for (step, name, expected) in [
            (Step::Authenticate, OWN, [true, true, true]),
            (Step::Authenticate, "ann@pve", [true, true, false]),
            (Step::LogIn, "ann@pve", [true, true, false]),
            (Step::CheckAccount, "ann@pve", [true, true, false]),
            (Step::VerifyPassword, "ann@pve", [true, true, false]),
            (Step::ChangePassword { with_old: true }, "ann@pve", [true, true, false]),
            (Step::ChangePassword { with_old: false }, OWN, [true, false, false]),
            (Step::SshKeys { alone: false }, OWN, [true, false, false]),
            (Step::CheckLocal { with_factor: true }, "root", [true, true, true]),
            (Step::CheckLocal { with_factor: true }, "lou", [true, true, false]),
        ] {
            assert_eq!(allowed(|| Purpose::Login(login(step, name).into())), expected, "{step:?} {name}");
        }
    }

    #[test]
    fn who_may_make_the_other_requests() {
        let config_dir = || Directory::at(store().config_dir());
        let files = || FilesRequest { config_dir: config_dir(), can_be_stopped: false, suspects_hang: false };
        assert_eq!(allowed(|| Purpose::Files(files())), [true, false, false]);
        let question = || QuestionRequest { config_dir: config_dir(), question: Question::Token };
        assert_eq!(allowed(|| Purpose::Question(question())), [false, true, false]);
        let begin = |errand: &Errand| {
            let step = BrowserStep::Begin(errand.clone());
            Purpose::Browser(BrowserRequest { terms: terms(&store(), &Options::default()), step }.into())
        };
        for (errand, expected) in [
            (Errand::KeyLogin { user: OWN.into(), page_origin: None }, [false, true, true]),
            (Errand::KeyLogin { user: "ann@pve".into(), page_origin: None }, [false, true, false]),
            (Errand::OpenIdLogin { realm: "sso".into(), redirect_url: String::new() }, [false, true, false]),
        ] {
            assert_eq!(allowed(|| begin(&errand)), expected, "{errand:?}");
        }
    }

    #[test]
    fn only_root_skips_the_password_or_chooses_the_state_and_nobody_the_configuration() {
        let skipping = Options { second_factor_only: true, ..Options::default() };
        for (store, options, expected) in [
            (store(), skipping, [true, false, false]),
            (Store::new("/nowhere/pve", "/elsewhere"), Options::default(), [true, false, false]),
            (store().with_own_failure_counts(), Options::default(), [true, false, false]),
            (Store::new("/elsewhere", "/nowhere/state"), Options::default(), [false, false, false]),
        ] {
            let request = || LoginRequest { terms: terms(&store, &options), ..login(Step::LogIn, OWN) };
            assert_eq!(allowed(|| Purpose::Login(request().into())), expected, "{store:?} {options:?}");
        }
    }

    #[test]
    fn only_roots_word_on_keys_and_sessions_counts_and_only_a_clients_on_the_address() {
        for (rank, has_circumstances, host) in
            [(Rank::Root, true, "192.0.2.7"), (Rank::Client, false, "192.0.2.7"), (Rank::Account, false, "")]
        {
            let purpose = judged(Purpose::Login(login(Step::Authenticate, OWN).into()), rank);
            let Ok(Purpose::Login(request)) = purpose else { panic!("{rank:?} is refused") };
            assert_eq!(request.circumstances != Circumstances::default(), has_circumstances);
            assert_eq!(request.terms.origin.unwrap().host, host);
        }
    }

    #[test]
    fn only_the_same_users_account_check_follows_an_authentication() {
        let (first, check) =
            (login(Step::Authenticate, "ann@pve"), Step::CheckLinuxAccount { by_key_alone: false });
        assert!(may_follow(&first, &login(check, "ann@pve")));
        let elsewhere = terms(&Store::new("/elsewhere", "/nowhere/state"), &Options::default());
        let other_origin = Terms::new(&store(), &Options::default(), Origin::default());
        for next in [
            LoginRequest { terms: other_origin, ..login(check, "ann@pve") },
            login(check, "bob@pve"),
            login(Step::CheckLinuxAccount { by_key_alone: true }, "ann@pve"),
            login(Step::ChangePassword { with_old: false }, "ann@pve"),
            LoginRequest { terms: elsewhere, ..login(check, "ann@pve") },
        ] {
            assert!(!may_follow(&first, &next), "{next:?}");
        }
    }
}

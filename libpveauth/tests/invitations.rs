//! Invitations through the login dialogue, under a set clock.
#![cfg(test)]

#[allow(dead_code)]
mod support;

use std::cell::RefCell;

use libpveauth::admin::Admin;
use libpveauth::format::tfa::TotpKey;
use libpveauth::login::{Circumstances, Conversation, Echo, Login, Refusal, RefusalKind};
use libpveauth::{ErrorKind, Secret};
use serde_json::{Value, json};
use support::{Cluster, PASSWORD};

const NOW: i64 = 1_750_000_020;
const HOUR: u64 = 3600;
const JOE: &str = "joe@pve";
const OLD_KEY: &str = "JBSWY3DPEHPK3PXP";
const FILE: &str = "priv/pveauth-invitations/joe@pve.json";
const WRONG: &str = "0000-0000-0000-0000-0000";

/// A person at the console, with an app that takes the key that is shown.
struct Newcomer<'a> {
    cluster: &'a Cluster,
    user: &'a str,
    password: &'a str,
    code: &'a str,
    /// How often they mistype their app's code first.
    slips: usize,
    /// Runs while each prompt is open.
    meanwhile: &'a dyn Fn(&str),
    shown: String,
}

fn newcomer<'a>(cluster: &'a Cluster, code: &'a str) -> Newcomer<'a> {
    Newcomer {
        cluster,
        user: JOE,
        password: PASSWORD,
        code,
        slips: 0,
        meanwhile: &|_| {},
        shown: String::new(),
    }
}

fn code_at(key: &TotpKey, time: i64) -> String {
    let app = totp_rs::Builder::new()
        .with_digits(key.digits)
        .with_step_duration(key.period)
        .with_secret(totp_rs::Secret::new(key.secret.bytes().into()));
    app.build_noncompliant().generate(time.unsigned_abs()).to_string()
}

impl Newcomer<'_> {
    fn log_in(&mut self) -> Result<(), Refusal> {
        let Self { cluster, user, .. } = *self;
        let login = Login { store: &cluster.store, options: &cluster.options, clock: &|| cluster.now.get() };
        login.log_in(user, self).map(drop)
    }

    #[track_caller]
    fn is_refused(&mut self, reason: &str) -> String {
        let refusal = self.log_in().unwrap_err();
        assert!(refusal.reason.contains(reason), "{refusal}");
        self.shown.clone()
    }

    fn key(&self) -> TotpKey {
        TotpKey::from_uri(self.shown.lines().find_map(|line| line.strip_prefix("URI: ")).unwrap()).unwrap()
    }
}

impl Conversation for Newcomer<'_> {
    fn ask(&mut self, prompt: &str, _: Echo) -> Result<Secret, Refusal> {
        self.tell(prompt);
        (self.meanwhile)(prompt);
        match prompt {
            "Password: " => Ok(Secret::new(self.password)),
            "Invitation code: " => Ok(Secret::new(self.code)),
            "TOTP code: " if self.slips > 0 => {
                self.slips -= 1;
                Ok(Secret::new("12345"))
            }
            "TOTP code: " => Ok(Secret::new(code_at(&self.key(), self.cluster.now.get()))),
            _ => Err(Refusal::no_answer()),
        }
    }

    fn tell(&mut self, message: &str) {
        self.shown += &format!("{message}\n");
    }

    fn circumstances(&self) -> Circumstances {
        let mut at_the_console = Circumstances::default();
        at_the_console.takes_invitations = true;
        at_the_console
    }
}

fn root(cluster: &Cluster) -> Admin {
    Admin::new(cluster.store.clone(), "root@pam", || NOW, |_| {})
}

fn invite(cluster: &Cluster, user: &str) -> String {
    root(cluster).invite(user, 48 * HOUR).unwrap().code.to_string()
}

fn with_joe(settings: &str) -> Cluster {
    let cluster = Cluster::new(NOW);
    cluster.add_user(JOE, "");
    cluster.write("pveauth.cfg", settings);
    cluster
}

fn invited() -> (Cluster, String) {
    let cluster = with_joe("require-factor: 1");
    let code = invite(&cluster, JOE);
    (cluster, code)
}

fn factors_stored(cluster: &Cluster) -> usize {
    cluster.read("priv/tfa.cfg").matches("otpauth").count()
}

/// As Proxmox's own programs would, which leave the invitation's file alone.
fn set_entry(cluster: &Cluster, entry: Option<Value>) {
    let users = entry.map_or(json!({}), |entry| json!({ JOE: entry }));
    cluster.write("priv/tfa.cfg", &json!({ "users": users }).to_string());
}

fn a_phone(enable: bool) -> Option<Value> {
    let uri = format!("otpauth://totp/a?secret={OLD_KEY}");
    Some(json!({"totp": [{"id": "1", "created": 0, "enable": enable, "entry": uri}]}))
}

#[test]
fn the_code_enrols_once_however_it_is_typed_and_is_stored_nowhere() {
    for respell in [str::to_owned, str::to_uppercase, |code: &str| format!(" {} ", code.replace('-', ""))] {
        let (cluster, code) = invited();
        assert!(code.split('-').take(2).any(|group| !cluster.read(FILE).contains(group)));
        let typed = respell(&code);
        let mut joe = Newcomer { slips: 2, ..newcomer(&cluster, &typed) };
        joe.log_in().unwrap();
        assert!(
            cluster.read("user.cfg").contains("user:joe@pve:1:0:::::x:") && cluster.read(FILE).is_empty()
        );
        cluster.assert_refused(JOE, &code, "is no TOTP code");
        cluster.assert_refused(JOE, &code_at(&joe.key(), NOW), "replayed");
        cluster.assert_admitted(JOE, &code_at(&joe.key(), NOW + 30));
    }
}

#[test]
fn the_key_follows_an_enforcing_realm_on_every_release() {
    for release in 7..=9 {
        let cluster = with_joe(&format!("release: {release}"));
        cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath,digits=8,step=60\n");
        let code = invite(&cluster, JOE);
        let mut joe = newcomer(&cluster, &code);
        joe.log_in().unwrap();
        assert_eq!((joe.key().digits, joe.key().period), (8, 60));
        assert_eq!(cluster.read("priv/tfa.cfg").contains("last-count"), release > 7);
        cluster.assert_refused(JOE, &code_at(&joe.key(), NOW), "replayed");
        cluster.assert_admitted(JOE, &code_at(&joe.key(), NOW + 60));
    }
}

#[test]
fn a_name_outside_ascii_is_filed_where_proxmox_looks() {
    let cluster = with_joe("require-factor: 1");
    cluster.add_user("zoë@pve", "");
    let code = invite(&cluster, "zoë@pve");
    let mut zoe = Newcomer { user: "zoë@pve", ..newcomer(&cluster, &code) };
    zoe.log_in().unwrap();
    assert_eq!(Vec::from_iter(cluster.tfa()["users"].as_object().unwrap().keys()), ["zoÃ«@pve"]);
    cluster.assert_admitted("zoë@pve", &code_at(&zoe.key(), NOW + 30));
}

#[test]
fn nothing_is_shown_before_a_right_password_nor_the_secret_before_a_right_code() {
    let (cluster, code) = invited();
    cluster.add_user("ann@pve", "");
    let of_ann = invite(&cluster, "ann@pve");
    assert_eq!(
        Newcomer { password: "wrong", ..newcomer(&cluster, &code) }.is_refused("wrong"),
        "Password: \n"
    );
    assert!(!newcomer(&cluster, &of_ann).is_refused("wrong invitation code").contains("Secret"));
    cluster.write(FILE, &cluster.read("priv/pveauth-invitations/ann@pve.json"));
    assert!(!newcomer(&cluster, &of_ann).is_refused("require-factor").contains("Invitation code"));
}

#[test]
fn only_the_latest_invitation_works_and_only_in_time() {
    let (cluster, first) = invited();
    let second = invite(&cluster, JOE);
    newcomer(&cluster, &first).is_refused("wrong invitation code");
    cluster.now.set(NOW + 48 * 3600 + 1);
    assert!(newcomer(&cluster, &second).is_refused("require-factor").contains("invitation has expired"));
    cluster.now.set(NOW + 48 * 3600);
    newcomer(&cluster, &second).log_in().unwrap();
}

#[test]
fn three_slips_store_nothing_count_nothing_and_leave_the_invitation_good() {
    let (cluster, code) = invited();
    Newcomer { slips: 3, ..newcomer(&cluster, &code) }.is_refused("not proven");
    assert_eq!((factors_stored(&cluster), cluster.failures(JOE)), (0, json!({})));
    newcomer(&cluster, &code).log_in().unwrap();
}

#[test]
fn eight_wrong_codes_lock_until_an_unlock_and_a_new_invitation_is_none() {
    for release in [7, 9] {
        let cluster = with_joe(&format!("require-factor: 1\nrelease: {release}"));
        invite(&cluster, JOE);
        for no_guess in ["", " ", PASSWORD] {
            assert!(
                newcomer(&cluster, no_guess).is_refused("require-factor").contains("needs the invitation")
            );
        }
        for _ in 1..8 {
            newcomer(&cluster, WRONG).is_refused("wrong invitation code");
        }
        newcomer(&cluster, WRONG).is_refused("now locked");
        assert_eq!(cluster.tfa()["users"][JOE]["totp-locked"] == true, release > 7);
        let code = invite(&cluster, JOE);
        assert!(!newcomer(&cluster, &code).is_refused("is locked").contains("Secret"));
        root(&cluster).unlock_factors(JOE).unwrap();
        newcomer(&cluster, &code).log_in().unwrap();
    }
}

#[test]
fn wrong_codes_do_not_lock_a_factor_that_a_command_adds_instead() {
    let (cluster, _) = invited();
    for _ in 0..8 {
        newcomer(&cluster, WRONG).is_refused("wrong invitation code");
    }
    let key = TotpKey::new(Secret::new("12345678901234567890"), "", JOE);
    root(&cluster).add_totp(JOE, key.clone(), &Secret::new(code_at(&key, NOW)), "").unwrap();
    cluster.assert_admitted(JOE, &code_at(&key, NOW + 30));
}

#[test]
fn no_invitation_is_advised_for_a_factor_that_was_lost_with_tfa_cfg() {
    let cluster = Cluster::new(NOW);
    cluster.add_user(JOE, "x");
    let shown = newcomer(&cluster, "").is_refused("missing or empty");
    assert!(shown.contains("Tell your administrator") && !shown.contains("invit"), "{shown}");
}

type Change = fn(&Cluster);

/// Each ends an invitation of Joe's, and leaves him as a user who has no factor.
const ENDINGS: &[(&str, Change)] = &[
    ("tfa delete", |cluster| root(cluster).delete_factors(JOE, None).unwrap()),
    ("made again", |cluster| {
        root(cluster).delete_user(JOE).unwrap();
        assert_eq!(cluster.read(FILE), "");
        cluster.add_user(JOE, "");
    }),
    ("Proxmox has deleted the user, or a factor that it added", |cluster| set_entry(cluster, None)),
    ("a sync has removed the user, and brought another", |cluster| {
        let users = cluster.read("user.cfg");
        for content in ["user:root@pam:1:0::::::\nacl:1:/:root@pam:Administrator:\n", &users] {
            cluster.write("user.cfg", content);
            libpveauth::accounts::refresh(&cluster.store, NOW).unwrap();
        }
    }),
    ("a factor that is disabled", |cluster| set_entry(cluster, a_phone(false))),
    ("damaged", |cluster| cluster.write(FILE, "{")),
    ("of a later release", |cluster| cluster.write(FILE, &cluster.read(FILE).replace(": 1,", ": 2,"))),
];

#[test]
fn what_ends_an_invitation_does_so_at_any_moment() {
    for (name, end) in ENDINGS {
        let (cluster, code) = invited();
        end(&cluster);
        let shown = newcomer(&cluster, &code).is_refused("require-factor");
        assert!(shown.contains("pveauth user invite joe@pve"), "{name}: {shown}");
        for moment in ["Invitation code: ", "TOTP code: "] {
            let (cluster, code) = invited();
            let meanwhile = |prompt: &str| if prompt == moment { end(&cluster) } else { Default::default() };
            let outcome = Newcomer { meanwhile: &meanwhile, ..newcomer(&cluster, &code) }.log_in();
            assert!(outcome.is_err() && !cluster.read("priv/tfa.cfg").contains("by invitation"), "{name}");
        }
    }
}

#[test]
fn the_whole_login_is_judged_again_before_the_factor_is_stored() {
    let changes: [(Change, &str); 5] = [
        (
            |cluster| cluster.write("user.cfg", &cluster.read("user.cfg").replace(":1:0:", ":0:0:")),
            "disabled",
        ),
        (|cluster| cluster.write("priv/shadow.cfg", "joe:*:\n"), "just been changed"),
        (|cluster| cluster.now.set(NOW + 16 * 60), "minutes ago"),
        (|cluster| drop(invite(cluster, JOE)), "replaced"),
        (
            |cluster| cluster.write("domains.cfg", "pve: pve\n\ttfa type=yubico,url=http://[::1]:1\n"),
            "withdrawn",
        ),
    ];
    for (change, reason) in changes {
        let (cluster, code) = invited();
        let meanwhile =
            |prompt: &str| if prompt.starts_with("TOTP") { change(&cluster) } else { Default::default() };
        let shown = Newcomer { meanwhile: &meanwhile, ..newcomer(&cluster, &code) }.is_refused(reason);
        assert!(shown.contains("Nothing was enrolled") && factors_stored(&cluster) == 0);
    }
}

#[test]
fn of_two_logins_with_one_code_only_the_first_to_finish_enrols() {
    let ((cluster, code), first) = (invited(), RefCell::new(None));
    let overtake = |prompt: &str| {
        if prompt.starts_with("TOTP") {
            let mut quicker = newcomer(&cluster, &code);
            quicker.log_in().unwrap();
            first.replace(Some(quicker.key()));
        }
    };
    Newcomer { meanwhile: &overtake, ..newcomer(&cluster, &code) }.is_refused("just been used");
    assert_eq!(factors_stored(&cluster), 1);
    cluster.assert_admitted(JOE, &code_at(&first.take().unwrap(), NOW + 30));
}

#[test]
fn a_user_who_owes_nothing_may_skip_it_unless_that_has_changed() {
    let cluster = with_joe("");
    let code = invite(&cluster, JOE);
    assert!(cluster.log_in(JOE, &[PASSWORD]).is_ok(), "only sshd and the console ask");
    newcomer(&cluster, "").log_in().unwrap();
    newcomer(&cluster, WRONG).is_refused("wrong invitation code");
    let meanwhile = |prompt: &str| {
        if prompt.starts_with("Invitation") {
            set_entry(&cluster, a_phone(true))
        }
    };
    Newcomer { meanwhile: &meanwhile, ..newcomer(&cluster, "") }.is_refused("just got a second factor");
    set_entry(&cluster, Some(json!({})));
    newcomer(&cluster, &code).log_in().unwrap();
    assert_eq!(cluster.log_in(JOE, &[PASSWORD]).unwrap_err().kind, RefusalKind::NoAnswer);
}

#[test]
fn a_program_with_one_prompt_learns_nothing_of_the_password() {
    let (mut cluster, code) = invited();
    cluster.options.append_code = true;
    assert_eq!(newcomer(&cluster, &code).is_refused("require-factor"), "Password: \n");
}

#[test]
fn nobody_is_invited_who_has_a_factor_or_could_not_use_totp() {
    let changes: [(Change, &str); 7] = [
        (|cluster| set_entry(cluster, a_phone(true)), "user tfa delete joe@pve"),
        (|cluster| set_entry(cluster, a_phone(false)), "user tfa delete joe@pve"),
        (
            |cluster| {
                cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath\n");
                cluster.write("user.cfg", &format!("user:{JOE}:1:0:::::{OLD_KEY}:\n"));
            },
            "user tfa delete joe@pve",
        ),
        (
            |cluster| cluster.write("domains.cfg", "pve: pve\n\ttfa type=yubico,url=http://[::1]:1\n"),
            "YubiKey",
        ),
        (|cluster| cluster.write("user.cfg", ""), "does not exist"),
        (|cluster| cluster.add_user("lost@pve", "x"), "missing or empty"),
        (|cluster| cluster.write("user.cfg", "user:joe@pve:1:0:::::x:\n"), "missing or empty"),
    ];
    for (change, reason) in changes {
        let cluster = with_joe("");
        change(&cluster);
        let before = cluster.read("priv/tfa.cfg");
        let error = root(&cluster).invite(JOE, HOUR).err().unwrap();
        assert!(error.to_string().contains(reason), "{error}");
        assert_eq!((cluster.read(FILE), cluster.read("priv/tfa.cfg")), (String::new(), before));
    }
    let cluster = with_joe("");
    for (user, seconds) in [("root@pam", HOUR), (JOE, 0)] {
        assert_eq!(root(&cluster).invite(user, seconds).err().unwrap().kind(), ErrorKind::Invalid);
    }
}

#[test]
fn an_old_style_key_ends_an_invitation_only_where_it_counts() {
    let (cluster, code) = invited();
    cluster.write(
        "user.cfg",
        &cluster.read("user.cfg").replace("pve:1:0::::::", &format!("pve:1:0:::::{OLD_KEY}:")),
    );
    cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath\n");
    assert!(newcomer(&cluster, &code).is_refused("no answer").contains("Second factor"));
    cluster.write("domains.cfg", "pve: pve\n");
    newcomer(&cluster, &code).log_in().unwrap();
    assert!(!cluster.read("user.cfg").contains(OLD_KEY) && factors_stored(&cluster) == 1);
}

#[test]
fn an_expired_user_is_told_only_after_the_right_password_and_is_not_asked_for_a_code() {
    let (mut cluster, code) = invited();
    cluster.write("user.cfg", &cluster.read("user.cfg").replace("pve:1:0:", &format!("pve:1:{}:", NOW - 1)));
    let fares = |cluster: &Cluster, password| {
        let mut joe = Newcomer { password, ..newcomer(cluster, &code) };
        (joe.log_in().unwrap_err().kind, joe.shown.lines().count())
    };
    assert_eq!(fares(&cluster, PASSWORD), (RefusalKind::WrongCredentials, 2));
    assert_eq!(fares(&cluster, "wrong"), (RefusalKind::WrongCredentials, 1));
    cluster.options.append_code = true;
    assert_eq!(fares(&cluster, PASSWORD), (RefusalKind::WrongCredentials, 1));
}

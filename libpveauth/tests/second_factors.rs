//! Second factors through the login dialogue, on the files of Proxmox's own library in tests/data/tfa.
#![cfg(test)]

mod support;

use libpveauth::format::tfa::TfaCfg;
use libpveauth::login::{Login, RefusalKind};
use libpveauth::names::Release;
use serde_json::{Value, json};
use support::{Cluster, PASSWORD};

const WRITTEN_AT: i64 = 1_750_000_020;
const FILES: [(&str, u32); 3] = [("tfa-pve7.cfg", 7), ("tfa-pve8.cfg", 8), ("tfa-pve9.cfg", 9)];
/// The secret of RFC 6238, whose 8-digit code at time 59 is 94287082.
const RFC_HEX: &str = "3132333435363738393031323334353637383930";

fn sample(name: &str) -> String {
    std::fs::read_to_string(format!("{}/../tests/data/tfa/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn secrets() -> Value {
    serde_json::from_str(&sample("secrets.json")).unwrap()
}

fn code(user: &str, time: i64) -> String {
    secrets()["totp"][user]["codes"][time.to_string()].as_str().unwrap().to_owned()
}

fn recovery_key(file: &str, user: &str, index: usize) -> String {
    secrets()["files"][file]["recovery"][user]["keys"][index].as_str().unwrap().to_owned()
}

fn cluster_with(file: &str, release: u32) -> Cluster {
    let cluster = Cluster::new(WRITTEN_AT);
    cluster.write("priv/tfa.cfg", &sample(file));
    cluster.write("pveauth.cfg", &format!("release: {release}"));
    for user in TfaCfg::parse(sample(file).as_bytes()).unwrap().users.keys() {
        cluster.add_user(user, "x");
    }
    cluster
}

fn rewritten(text: &str, release: Release) -> Value {
    serde_json::from_slice(TfaCfg::parse(text.as_bytes()).unwrap().to_bytes(release).unwrap().bytes())
        .unwrap()
}

#[test]
fn every_sample_survives_a_rewrite() {
    for (file, release) in FILES {
        let original: Value = serde_json::from_str(&sample(file)).unwrap();
        assert_eq!(rewritten(&sample(file), Release::from_major(release).unwrap()), original, "{file}");
    }
    let converted: Value = serde_json::from_str(&sample("lines-converted.cfg")).unwrap();
    assert_eq!(rewritten(&sample("lines-handmade.cfg"), Release::Nine), converted);
    assert_eq!(rewritten("", Release::Nine), json!({}));
}

#[test]
fn a_file_saved_as_latin1_reads_like_the_original() {
    let original = sample("tfa-pve9.cfg");
    let latin1: Vec<u8> = original.chars().map(|c| u8::try_from(c).unwrap()).collect();
    assert_ne!(latin1, original.as_bytes());
    assert_eq!(TfaCfg::parse(&latin1), TfaCfg::parse(original.as_bytes()));
}

#[test]
fn credentials_are_written_as_arrays_for_releases_that_read_no_strings() {
    let of_eight: Value = serde_json::from_str(&sample("tfa-pve8.cfg")).unwrap();
    let ours = rewritten(&sample("tfa-pve9.cfg"), Release::Eight);
    for index in 0..2 {
        let [ours, theirs] =
            [&ours, &of_eight].map(|file| &file["users"]["webauthn@pve"]["webauthn"][index]["entry"]);
        assert_eq!((&ours["cred_id"], &ours["cred"]), (&theirs["cred_id"], &theirs["cred"]));
    }
}

#[test]
fn a_file_that_is_not_understood_is_refused_without_quoting_it() {
    let entry = |payload: &str| {
        format!(r#"{{"users":{{"a@pve":{{"totp":[{{"id":"1","created":0,"entry":{payload}}}]}}}}}}"#)
    };
    let uri = |query: &str| entry(&format!(r#""otpauth://totp/a?{query}""#));
    assert!(TfaCfg::parse(uri("secret=jbswy3dpehpk3pxp&algorithm=sha256").as_bytes()).is_ok());
    for file in [
        "[]".into(),
        " \n".into(),
        "{".into(),
        r#"{"users":null}"#.into(),
        r#"{"users":{"a@pve":[]}}"#.into(),
        r#"{"users":{"a@pve":{"sms":[]}}}"#.into(),
        r#"{"users":{"a@pve":{"totp-locked":1}}}"#.into(),
        r#"{"users":{"a@pve":{"totp":[],"totp":[]}}}"#.into(),
        r#"{"users":{"a@pve":{"totp":"JBSWY3DPEHPK3PXP"}}}"#.into(),
        entry(r#"{"totp":"otpauth://totp/a?secret=JBSWY3DPEHPK3PXP","other":1}"#),
        uri("secret="),
        uri("digits=6"),
        uri("secret=JBSWY3DPEHPK3PXP!"),
        uri("secret=JBSWY3DPEHPK3PXP&image=x"),
        "a@pve:sms:e30=".to_owned(),
    ] {
        let error = TfaCfg::parse(file.as_bytes()).expect_err(&file);
        assert!(!error.to_string().contains("JBSWY"), "{error}");
    }
}

#[test]
fn recorded_codes_work_once_and_only_near_their_time() {
    for (file, release) in FILES {
        let cluster = cluster_with(file, release);
        for user in ["sha1@pve", "sha256@pve", "sha512@pve", "digits8@pve"] {
            for time in [59, 1_111_111_109, WRITTEN_AT, 2_000_000_000, 4_102_444_800] {
                cluster.now.set(time + 180);
                cluster.assert_refused(user, &code(user, time), "wrong TOTP code");
                cluster.now.set(time + 30);
                cluster.assert_admitted(user, &code(user, time));
                cluster.assert_refused(user, &code(user, time), "replayed");
            }
        }
        assert_eq!(cluster.read("priv/tfa.cfg").contains("last-count\":136748160"), release > 7, "{file}");
    }
}

#[test]
fn counters_and_locks_in_the_samples_are_obeyed() {
    for (file, release) in &FILES[1..] {
        let cluster = cluster_with(file, *release);
        cluster.assert_refused("used@pve", &code("used@pve", WRITTEN_AT), "replayed");
        cluster.assert_admitted("used@pve", &code("used@pve", WRITTEN_AT + 30));
        cluster.assert_refused("blocked@pve", &code("blocked@pve", WRITTEN_AT), "locked");
        cluster.assert_refused("expired@pve", &code("expired@pve", WRITTEN_AT), "locked");
        cluster.assert_refused("totplocked@pve", &code("totplocked@pve", WRITTEN_AT), "TOTP is locked");
        cluster.assert_admitted("totplocked@pve", &recovery_key(file, "totplocked@pve", 0));
        cluster.assert_admitted("totplocked@pve", &code("totplocked@pve", WRITTEN_AT));
        cluster.now.set(2_000_000_000);
        cluster.assert_admitted("expired@pve", &code("expired@pve", 2_000_000_000));
    }
}

#[test]
fn recovery_keys_work_once() {
    for (file, release) in FILES {
        let cluster = cluster_with(file, release);
        let key = |index| recovery_key(file, "recovery@pve", index);
        cluster.assert_refused("recovery@pve", &key(2), "already used");
        cluster.assert_refused("recovery@pve", "0000-0000-0000-0000", "wrong");
        cluster.assert_admitted("recovery@pve", &key(0).to_uppercase());
        cluster.assert_refused("recovery@pve", &key(0), "already used");
        assert_eq!(cluster.tfa()["users"]["recovery@pve"]["recovery"]["entries"][0], Value::Null);
    }
}

#[test]
fn a_factor_that_cannot_be_checked_is_never_waived() {
    let cluster = cluster_with("tfa-pve9.cfg", 9);
    for user in ["spent@pve", "yubico@pve", "webauthn@pve", "u2f@pve"] {
        assert!(cluster.log_in(user, &[PASSWORD, "123456"]).is_err(), "{user}");
    }
    assert!(cluster.log_in("disabled@pve", &[PASSWORD]).is_ok());
    cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath\n");
    for user in ["disabled@pve", "spent@pve", "yubico@pve", "webauthn@pve"] {
        cluster.assert_refused(user, &code("disabled@pve", WRITTEN_AT), "no usable TOTP");
    }
}

#[test]
fn old_style_keys_use_the_realms_digits_and_step_and_stay_out_of_tfa_cfg() {
    let cluster = Cluster::new(59);
    cluster.add_user("joe@pve", &format!("junk JBSWY3DPEHPK3PXP;{RFC_HEX}"));
    assert!(cluster.log_in("joe@pve", &[PASSWORD]).is_ok());
    cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath,digits=8,step=60\n");
    cluster.now.set(118);
    cluster.assert_refused("joe@pve", "287082", "wrong TOTP code");
    cluster.assert_admitted("joe@pve", "94287082");
    cluster.assert_refused("joe@pve", "94287082", "replayed");
    cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath,step=60\n");
    cluster.assert_refused("joe@pve", "287082", "replayed");
    assert_eq!(cluster.read("priv/tfa.cfg"), "");
}

#[test]
fn eight_wrong_codes_lock_totp_on_every_release() {
    for (file, release) in FILES {
        let cluster = cluster_with(file, release);
        cluster.assert_refused("sha1@pve", "000000", "wrong TOTP code");
        cluster
            .set_failures("sha1@pve", r#"{"totp_failures":6,"tfa_failures":6,"u2f_auths":[{"created":1}]}"#);
        cluster.assert_refused("sha1@pve", "+86029", "is no TOTP code");
        cluster.assert_refused("sha1@pve", "000000", "wrong TOTP code");
        cluster.assert_refused("sha1@pve", "000000", "TOTP is now locked");
        cluster.assert_refused("sha1@pve", &code("sha1@pve", WRITTEN_AT), "TOTP is locked");
        let expected = json!({"totp_failures": 8, "tfa_failures": 8, "u2f_auths": [{"created": 1}]});
        assert_eq!(cluster.failures("sha1@pve"), expected);
        assert_eq!(cluster.tfa()["users"]["sha1@pve"]["totp-locked"] == true, release > 7);
    }
}

#[test]
fn a_hundred_failures_lock_every_factor_for_an_hour() {
    for (file, release) in FILES {
        let cluster = cluster_with(file, release);
        let (user, wrong) = ("recovery@pve", "0000-0000-0000-0000");
        cluster.assert_refused(user, wrong, "wrong");
        cluster.set_failures(user, r#"{"tfa_failures":99}"#);
        cluster.assert_refused(user, wrong, "locked for an hour");
        assert_eq!(cluster.tfa()["users"][user]["tfa-locked-until"] == WRITTEN_AT + 3600, release > 7);
        cluster.now.set(WRITTEN_AT + 3599);
        cluster.assert_refused(user, &recovery_key(file, user, 0), "locked");
        cluster.now.set(WRITTEN_AT + 3600);
        cluster.assert_refused(user, wrong, "locked for an hour");
        cluster.now.set(WRITTEN_AT + 7200);
        cluster.assert_admitted(user, &recovery_key(file, user, 0));
        assert_eq!(cluster.failures(user), json!({}));
        assert_eq!(cluster.tfa()["users"][user].get("tfa-locked-until"), None);
    }
}

#[test]
fn a_missing_lock_time_is_an_unlock_only_before_it_has_passed() {
    for (later, next_failure) in [(3599, "wrong or already used recovery key"), (3600, "locked for an hour")]
    {
        let (cluster, user, wrong) = (cluster_with("tfa-pve9.cfg", 9), "recovery@pve", "0000-0000-0000-0000");
        let before = cluster.read("priv/tfa.cfg");
        cluster.set_failures(user, r#"{"tfa_failures":99}"#);
        cluster.assert_refused(user, wrong, "locked for an hour");
        cluster.write("priv/tfa.cfg", &before);
        cluster.now.set(WRITTEN_AT + later);
        cluster.assert_refused(user, wrong, next_failure);
        assert_eq!(cluster.failures(user)["tfa_failures"], if later < 3600 { 1 } else { 101 });
    }
}

#[test]
fn a_wrong_password_reaches_no_second_prompt_and_counts_nothing() {
    let cluster = cluster_with("tfa-pve9.cfg", 9);
    for user in ["sha1@pve", "totplocked@pve", "nobody@pve"] {
        assert_eq!(cluster.log_in(user, &["wrong"]).unwrap_err().kind, RefusalKind::WrongCredentials);
    }
    assert!(!cluster.store.state_dir().exists());
}

#[test]
fn an_appended_code_is_split_off_and_counted() {
    let mut cluster = cluster_with("tfa-pve9.cfg", 9);
    cluster.options.append_code = true;
    let log_in = |user, code: &str| cluster.log_in(user, &[&format!("{PASSWORD}{code}")]);
    assert!(log_in("sha1@pve", "").is_err());
    assert!(log_in("sha1@pve", "000000").is_err());
    assert_eq!(cluster.failures("sha1@pve")["totp_failures"], 1);
    assert!(log_in("sha1@pve", &code("sha1@pve", WRITTEN_AT)).is_ok());
    assert!(log_in("digits8@pve", &code("digits8@pve", WRITTEN_AT)).is_ok());
    assert!(log_in("recovery@pve", &recovery_key("tfa-pve9.cfg", "recovery@pve", 0)).is_ok());
    assert!(log_in("disabled@pve", "").is_ok());
    assert!(log_in("disabled@pve", "123456").is_err());
}

#[test]
fn entries_with_unusable_digits_or_period_match_nothing_and_are_kept() {
    for (query, answer) in
        [("digits=0&period=30", "0"), ("digits=10&period=30", "1094287082"), ("digits=6&period=0", "287082")]
    {
        let uri = format!("otpauth://totp/a?secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ&{query}");
        let file =
            json!({"users": {"joe@pve": {"totp": [{"id": "1", "created": 0, "entry": uri}]}}}).to_string();
        let cluster = Cluster::new(59);
        cluster.add_user("joe@pve", "x");
        cluster.write("priv/tfa.cfg", &file);
        cluster.assert_refused("joe@pve", answer, "wrong TOTP code");
        assert!(
            rewritten(&file, Release::Nine).to_string().contains(&query.replace('&', "&algorithm=SHA1&"))
        );
    }
}

/// This is the first format of the node's state; it must stay readable.
#[test]
fn node_state_of_version_1_still_stops_a_replay_and_damage_is_named() {
    let cluster = Cluster::new(59);
    cluster.add_user("joe@pve", RFC_HEX);
    cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath\n");
    cluster.assert_refused("joe@pve", "000000", "wrong");
    let state = cluster.store.state_dir().join("private/joe@pve.json");
    support::write(&state, r#"{"version":1,"totp-used":{"a6b130f8100d051789f9d8f15065f7cf":30}}"#);
    cluster.assert_refused("joe@pve", "287082", "replayed");
    support::write(&state, "{");
    cluster.assert_refused("joe@pve", "287082", "joe@pve.json is damaged");
    libpveauth::factors::reset_failures(&cluster.store, "joe@pve").unwrap();
    cluster.assert_admitted("joe@pve", "287082");
}

#[test]
fn what_changes_while_a_prompt_is_open_counts() {
    let cluster = Cluster::new(59);
    cluster.add_user("joe@pve", RFC_HEX);
    let enforce = |_: &str| cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath\n");
    assert_eq!(
        cluster.log_in_while("joe@pve", &[PASSWORD], &enforce).unwrap_err().kind,
        RefusalKind::NoAnswer
    );

    let replace_key = |prompt: &str| {
        if prompt.starts_with("Second factor") {
            cluster.write("user.cfg", &cluster.read("user.cfg").replace(RFC_HEX, "JBSWY3DPEHPK3PXP"));
        }
    };
    let refusal = cluster.log_in_while("joe@pve", &[PASSWORD, "287082"], &replace_key).unwrap_err();
    assert_eq!(refusal.reason, "wrong TOTP code");
}

#[test]
fn a_directory_that_went_away_after_the_password_waives_no_factor() {
    let cluster = cluster_with("tfa-pve9.cfg", 9);
    let login = Login { store: &cluster.store, options: &cluster.options, clock: &|| WRITTEN_AT };
    let password = libpveauth::Secret::new(PASSWORD);
    let candidate =
        login.verify_password("sha1@pve", &password, &mut support::Script([].iter(), &|_| {})).unwrap();
    std::fs::remove_dir_all(cluster.store.config_dir()).unwrap();
    assert_eq!(login.due(&candidate).unwrap_err().kind, RefusalKind::Unavailable);
    assert_eq!(login.open_realm("sha1@pve").unwrap_err().kind, RefusalKind::Unavailable);
}

#[test]
fn repeats_of_a_code_that_was_right_lock_nothing_however_late_they_come() {
    for (file, release) in FILES {
        let (cluster, user) = (cluster_with(file, release), "sha1@pve");
        let given = code(user, WRITTEN_AT);
        cluster.assert_admitted(user, &given);
        cluster.set_failures(user, r#"{"totp_failures":7,"tfa_failures":99}"#);
        for later in [0, 0, 0, 30, 90, 3600, 3600, 86_400] {
            cluster.now.set(WRITTEN_AT + later);
            cluster.assert_refused(user, &given, "replayed");
        }
        assert_eq!(cluster.failures(user), json!({"totp_failures": 7, "tfa_failures": 99}));
        assert!(!cluster.read("../state/private/sha1@pve.json").contains("lock"));
        cluster.now.set(2_000_000_000);
        cluster.assert_admitted(user, &code(user, 2_000_000_000));
        cluster.assert_refused(user, &given, "replayed");
        assert_eq!(cluster.failures(user), json!({}));
    }
}

#[test]
fn the_code_that_another_node_took_last_is_no_failure_either() {
    let cluster = cluster_with("tfa-pve9.cfg", 9);
    cluster.now.set(2_000_000_000);
    cluster.assert_refused("used@pve", &code("used@pve", WRITTEN_AT), "replayed");
    assert_eq!(cluster.failures("used@pve"), json!({}));
}

/// Otherwise whoever has seen one code could try it at every step, for free.
#[test]
fn a_repeat_is_refused_even_when_it_is_right_again() {
    // Both steps of RFC 6238's secret have this code.
    const CODE: &str = "143951";
    let (first, second) = (336 * 30, 2205 * 30);
    let with_joe = |now| {
        let cluster = Cluster::new(now);
        cluster.add_user("joe@pve", RFC_HEX);
        cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath\n");
        cluster
    };
    with_joe(second).assert_admitted("joe@pve", CODE);
    let cluster = with_joe(first);
    cluster.assert_admitted("joe@pve", CODE);
    cluster.now.set(second);
    cluster.assert_refused("joe@pve", CODE, "replayed");
}

//! Proxmox's recorded verdicts on login tickets.
#![cfg(test)]

#[allow(dead_code)]
mod support;

use std::fs;
use std::time::{Duration, SystemTime};

use libpveauth::{ErrorKind, tickets};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use support::Cluster;

const USERS: [&str; 12] = [
    "joe@pve",
    "ann@pve",
    "eve@example.org@sso",
    "aA@pve",
    "a%41@pve",
    "a%3Ab@pve",
    "100%@pve",
    "a;b=c,d@pve",
    "a：b@pve",
    "tfa!joe@pve",
    "!tfa!x@pve",
    "root@pam",
];

fn recorded() -> Value {
    serde_json::from_str(include_str!("../../tests/data/tickets/login.json")).unwrap()
}

fn case(name: &str) -> Value {
    recorded()["cases"].as_array().unwrap().iter().find(|case| case["name"] == name).unwrap().clone()
}

fn cluster_for(case: &Value) -> Cluster {
    let cluster = Cluster::new(case["now"].as_i64().unwrap());
    USERS.iter().for_each(|user| cluster.add_user(user, ""));
    append(&cluster, b"token:joe@pve!ci:0:0::\nuser:j\xfcrgen@pve:1:0::::::\n");
    for name in ["authkey.pub", "authkey.pub.old"].into_iter().filter(|name| !case[name].is_null()) {
        cluster.write(name, recorded()["public_keys"][case[name]["key"].as_str().unwrap()].as_str().unwrap());
        let written = SystemTime::UNIX_EPOCH + Duration::from_secs(case[name]["mtime"].as_u64().unwrap());
        fs::File::open(cluster.store.config_dir().join(name)).unwrap().set_modified(written).unwrap();
    }
    cluster
}

fn append(cluster: &Cluster, lines: &[u8]) {
    let path = cluster.store.config_dir().join("user.cfg");
    fs::write(&path, [&fs::read(&path).unwrap(), lines].concat()).unwrap();
}

fn verdict(cluster: &Cluster, ticket: &str) -> Result<String, (ErrorKind, String)> {
    let user = tickets::verify(&cluster.store, ticket, cluster.now.get());
    user.map(Into::into).map_err(|error| (error.kind(), error.to_string()))
}

fn ticket(case: &Value) -> &str {
    case["ticket"].as_str().unwrap()
}

/// An ordinary directory always has quorum, so the one case without is in test_tickets.py.
#[test]
fn every_recorded_ticket_gets_its_verdict_plain_and_as_a_cookie() {
    let recorded = recorded();
    for case in recorded["cases"].as_array().unwrap().iter().filter(|case| case["quorate"] == true) {
        let (cluster, name) = (cluster_for(case), case["name"].as_str().unwrap());
        let expected = match name {
            "login for a%41@pve" => None,
            "login, url-encoded" => Some("joe@pve"),
            _ => case["user"].as_str(),
        };
        let outcome = verdict(&cluster, ticket(case));
        assert_eq!(outcome.as_deref().ok(), expected, "{name}: {outcome:?}");
        assert!(matches!(outcome, Ok(_) | Err((ErrorKind::Denied | ErrorKind::Invalid, _))), "{name}");
        let cookie = utf8_percent_encode(ticket(case), NON_ALPHANUMERIC).to_string();
        let expected = expected.filter(|_| name != "login, url-encoded");
        assert_eq!(verdict(&cluster, &cookie).as_deref().ok(), expected, "{name}");
    }
}

#[test]
fn half_a_login_is_named_as_such() {
    for name in ["half ticket as a login", "login for tfa!joe@pve", "login for u2f!joe@pve!verified"] {
        let case = case(name);
        let (kind, cause) = verdict(&cluster_for(&case), ticket(&case)).unwrap_err();
        assert!(kind == ErrorKind::Denied && cause.contains("half a login"), "{name}: {cause}");
    }
}

#[test]
fn the_user_must_be_active() {
    for (name, line, why) in [
        ("login, age 1", "user:joe@pve:0:0::::::", "disabled"),
        ("login, age 1", "user:joe@pve:1:1800010000::::::", "expired"),
        ("login, age 1", "user:Joe@pve:1:0::::::", "unknown"),
        ("login for root@pam", "user:root@pam:0:0::::::", "disabled"),
        ("login for jürgen@pve", "user:jürgen@pve:1:0::::::", "unknown"),
    ] {
        let case = case(name);
        let cluster = cluster_for(&case);
        cluster.write("user.cfg", &format!("{line}\n"));
        assert!(verdict(&cluster, ticket(&case)).unwrap_err().1.ends_with(why), "{line}");
    }
}

#[test]
fn a_name_in_two_encodings_admits_nobody() {
    let case = case("login for jürgen@pve");
    let cluster = cluster_for(&case);
    assert_eq!(
        verdict(&cluster, &ticket(&case).replace(':', "%3A").replace('ü', "%FC")).unwrap(),
        "jürgen@pve"
    );
    append(&cluster, "user:jürgen@pve:1:0::::::\n".as_bytes());
    assert_eq!(verdict(&cluster, ticket(&case)).unwrap_err().0, ErrorKind::Denied);
}

#[test]
fn no_change_to_the_signed_part_passes() {
    let case = case("login, age 1");
    let (cluster, mut random) = (cluster_for(&case), fastrand::Rng::with_seed(1));
    for _ in 0..100 {
        let (mut changed, at) = (ticket(&case).to_owned(), random.usize(.."PVE:joe@pve:6B49F910::".len()));
        let width = random.usize(..2);
        changed
            .replace_range(at..at + width, random.choice(["", ":", "%", "0", "!", "ü", "%3A", "j"]).unwrap());
        let is_same = changed.replace("%3A", ":") == ticket(&case);
        assert!(is_same || verdict(&cluster, &changed).is_err(), "{changed}");
    }
}

#[test]
fn a_key_that_is_missing_or_damaged_is_an_error_that_names_it() {
    let case = case("login, age 1");
    let cluster = cluster_for(&case);
    cluster.write("authkey.pub", "-----BEGIN PUBLIC KEY-----\nAAAA\n-----END PUBLIC KEY-----\n");
    let (kind, cause) = verdict(&cluster, ticket(&case)).unwrap_err();
    assert!(kind == ErrorKind::Damaged && cause.contains("authkey.pub"), "{cause}");
    fs::remove_file(cluster.store.config_dir().join("authkey.pub")).unwrap();
    assert!(verdict(&cluster, ticket(&case)).unwrap_err().1.contains("authkey.pub is missing"));
}

//! The answers that Proxmox VE's own code gave for the configurations in tests/data/acl.
#![cfg(test)]

use std::collections::BTreeMap;

use libpveauth::format::user_cfg::{Excerpt, UserCfg};
use libpveauth::names::{self, Release};
use libpveauth::permissions::{CheckTree, Grant, Params, Policy};
use serde::Deserialize;
use serde_json::Value;

const NOW: i64 = 1_750_000_000;

#[derive(Deserialize)]
struct Case {
    name: String,
    release: Value,
    user_cfg: String,
    rewritten: Option<String>,
    paths: Vec<String>,
    sets: Vec<String>,
    subjects: BTreeMap<String, Answers>,
    checks: Vec<Check>,
}

#[derive(Deserialize)]
struct Answers {
    active: bool,
    at: Vec<usize>,
    listed: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Check {
    caller: String,
    check: Value,
    params: Value,
    allowed: bool,
}

fn release(major: &str) -> Release {
    Release::from_major(major.trim_matches('"').parse().unwrap()).unwrap()
}

fn cases() -> Vec<(Case, UserCfg)> {
    let parse = |line| {
        let case: Case = serde_json::from_str(line).unwrap();
        let cfg = UserCfg::parse(case.user_cfg.as_bytes(), release(&case.release.to_string())).unwrap();
        (case, cfg)
    };
    let cases: Vec<_> = include_str!("../../tests/data/acl/cases.jsonl").lines().map(parse).collect();
    assert_eq!(cases.len(), 54);
    cases
}

fn as_recorded(grant: Grant) -> String {
    let star = |privilege| if grant.propagating.contains(privilege) { "*" } else { "" };
    grant
        .privileges
        .iter()
        .map(|privilege| format!("{privilege}{}", star(privilege)))
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn built_in_roles() {
    let recorded: BTreeMap<String, BTreeMap<String, Vec<String>>> =
        serde_json::from_str(include_str!("../../tests/data/acl/roles.json")).unwrap();
    assert_eq!(recorded.len(), 3);
    for (major, roles) in recorded {
        let ours = release(&major).built_in_roles().map(|(name, privileges)| {
            (name.to_owned(), privileges.iter().map(|privilege| privilege.to_string()).collect())
        });
        assert_eq!(ours.collect::<BTreeMap<_, Vec<_>>>(), roles, "release {major}");
    }
}

#[test]
fn privileges_activity_and_listings() {
    for (case, cfg) in cases() {
        let policy = Policy::new(&cfg);
        for (subject, answers) in &case.subjects {
            assert_eq!(policy.is_active(subject, NOW), answers.active, "{} {subject}", case.name);
            assert_eq!(cfg.check_active(subject, NOW).is_ok(), answers.active, "{} {subject}", case.name);
            for (path, &set) in case.paths.iter().zip(&answers.at) {
                let grant = policy.grant(subject, path).unwrap();
                assert_eq!(as_recorded(grant), case.sets[set], "{} {subject} {path}", case.name);
                assert_eq!(policy.explain(subject, path, NOW).unwrap().grant, grant);

                let mut excerpt = Excerpt::of_user(names::user_of(subject).unwrap(), false).with_path(path);
                excerpt.feed(case.user_cfg.as_bytes());
                let narrow = Policy::new(&excerpt.parse(cfg.release).unwrap());
                assert_eq!(
                    narrow.grant(subject, path).unwrap(),
                    grant,
                    "excerpt of {} {subject} {path}",
                    case.name
                );
            }
            if let Some(listed) = &answers.listed {
                let user = names::user_of(subject).unwrap();
                let about =
                    Policy::new(&UserCfg::parse_about(case.user_cfg.as_bytes(), cfg.release, user).unwrap());
                assert_eq!(about.listing(subject), policy.listing(subject));
                let ours: Vec<&str> = policy.listing(subject).into_iter().map(|(path, _)| path).collect();
                assert_eq!(&ours, listed, "{} {subject}", case.name);
            }
        }
    }
}

#[test]
fn check_trees() {
    for (case, cfg) in cases() {
        let policy = Policy::new(&cfg);
        for Check { caller, check, params, allowed } in &case.checks {
            let tree = CheckTree::parse(&check.to_string(), cfg.release).unwrap();
            let parsed = Params::parse(&params.to_string()).unwrap();
            assert_eq!(
                policy.holds(caller, &tree, &parsed),
                Ok(*allowed),
                "{} {caller} {check} {params}",
                case.name
            );
            assert_eq!(
                policy.passes(caller, &tree, &parsed, NOW),
                Ok(*allowed && policy.is_active(caller, NOW))
            );
        }
    }
}

/// Proxmox drops a privilege or a kind of line that it does not know; we keep them.
#[test]
fn rewritten_files() {
    for (case, cfg) in cases() {
        let Some(rewritten) = case.rewritten else { continue };
        let ours = String::from_utf8(cfg.to_bytes().unwrap()).unwrap();
        assert_eq!(ours.matches("No.Such").count(), case.user_cfg.matches("No.Such").count());
        let known = ours.replace("No.Such,", "").replace(",No.Such", "").replace("No.Such", "");
        assert_eq!(known, rewritten, "{}", case.name);
    }
}

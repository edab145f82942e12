use std::time::{Duration, Instant};

use serde_json::json;

use super::ledger::{Ledger, State};

fn state(access: serde_json::Value) -> State {
    let access = Some(serde_json::from_value(access).unwrap());
    State {
        access,
        settings: [("shell".into(), "/bin/bash".into())].into(),
        whole_files: [true; 3],
        ..State::default()
    }
}

fn ann() -> State {
    state(json!({ "ann": ["shell"] }))
}

/// A ledger under a clock that the test sets.
struct Trial(Ledger, Instant);

impl Trial {
    fn after(first: State) -> Self {
        let mut trial = Self(Ledger::new(State::default()), Instant::now());
        assert!(trial.lasting(Some(first), 60_000).is_empty());
        trial
    }

    /// The lines that come of files that are so for this many milliseconds.
    fn lasting(&mut self, present: Option<State>, milliseconds: u64) -> Vec<String> {
        self.0.see(present, self.1);
        let mut lines = self.0.take_ripe(self.1).lines;
        self.1 += Duration::from_millis(milliseconds);
        lines.extend(self.0.take_ripe(self.1).lines);
        lines
    }
}

#[test]
fn a_gain_is_logged_at_once_and_a_loss_once_it_has_lasted() {
    let mut trial = Trial::after(ann());
    let bob = || Some(state(json!({ "bob": ["shell", "sudo"] })));
    assert_eq!(trial.lasting(bob(), 250), ["access changed; user=bob gained=shell,sudo lost=-"]);
    assert_eq!(trial.lasting(bob(), 2900), ["access changed; user=ann gained=- lost=shell"]);
    assert!(trial.lasting(bob(), 60_000).is_empty());
}

#[test]
fn files_that_are_wrong_for_a_while_change_nothing() {
    let mut trial = Trial::after(ann());
    let mut missing = state(json!({}));
    missing.settings.insert("shell".into(), "/bin/sh".into());
    let mixed = missing.clone();
    missing.whole_files[2] = false;
    for _ in 0..3 {
        for (present, milliseconds) in [
            (Some(state(json!({}))), 2000),
            (Some(mixed.clone()), 2000),
            (Some(missing.clone()), 15_000),
            (None, 99_000),
        ] {
            assert_eq!(trial.lasting(present, milliseconds), [""; 0]);
            assert!(trial.lasting(Some(ann()), 250).is_empty());
        }
    }
    let lines = trial.lasting(Some(missing), 60_000);
    assert_eq!(lines[0], r#"setting changed; name=shell old="/bin/bash" new="/bin/sh""#);
    assert_eq!(lines[1..], ["access changed; user=ann gained=- lost=shell"]);
}

#[test]
fn a_file_that_is_missing_hides_no_gain() {
    let mut trial = Trial::after(ann());
    let missing = State { whole_files: [true, true, false], ..state(json!({ "eve": ["sudo"] })) };
    assert_eq!(trial.lasting(Some(missing), 5000), ["access changed; user=eve gained=sudo lost=-"]);
}

#[test]
fn files_that_never_rest_hide_no_loss() {
    let mut trial = Trial::after(ann());
    let lines =
        (0..20).flat_map(|round| trial.lasting(Some(state(json!({ format!("u{round}"): ["shell"] }))), 250));
    assert_eq!(lines.filter(|line| line.contains("user=ann")).count(), 1);
}

#[test]
fn a_name_that_is_made_again_loses_and_gains() {
    let with_uid = |uid| State { uids: [("ann".into(), uid)].into(), ..ann() };
    let mut trial = Trial::after(ann());
    assert!(trial.lasting(Some(with_uid(7)), 60_000).is_empty());
    assert_eq!(trial.lasting(Some(with_uid(8)), 250), ["access changed; user=ann gained=shell lost=shell"]);
    assert!(trial.lasting(Some(with_uid(8)), 60_000).is_empty());
}

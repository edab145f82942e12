//! A cluster in a temporary directory, with a clock that the test sets.

use std::cell::Cell;
use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use libpveauth::login::{Conversation, Echo, Login, Options, Refusal};
use libpveauth::names::Name;
use libpveauth::{Secret, Store};
use serde_json::Value;

pub const PASSWORD: &str = "correct horse";
const HASH: &str = "$5$qHTcWYWQ$Jenf/lKO602Ep67ivHtxq/X1daD8dDQsRqYqzrXss/9";

pub struct Cluster {
    pub store: Store,
    pub now: Cell<i64>,
    pub options: Options,
    _directory: tempfile::TempDir,
}

pub struct Script<'a>(pub std::slice::Iter<'a, &'a str>, pub &'a dyn Fn(&str));

impl Conversation for Script<'_> {
    fn ask(&mut self, prompt: &str, _: Echo) -> Result<Secret, Refusal> {
        self.1(prompt);
        self.0.next().map(|answer| Secret::new(*answer)).ok_or_else(Refusal::no_answer)
    }

    fn tell(&mut self, _: &str) {}
}

pub fn write(path: &Path, content: &str) {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o600)).unwrap();
}

impl Cluster {
    pub fn new(now: i64) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::new(directory.path().join("pve"), directory.path().join("state"))
            .with_own_failure_counts();
        Self { store, now: Cell::new(now), options: Options::default(), _directory: directory }
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.store.config_dir().join(name)).unwrap_or_default()
    }

    pub fn write(&self, name: &str, content: &str) {
        write(&self.store.config_dir().join(name), content);
    }

    pub fn add_user(&self, id: &str, keys: &str) {
        let lines = format!("user:{id}:1:0:::::{keys}:\nacl:1:/:{id}:PVESysAdmin:\n");
        self.write("user.cfg", &(self.read("user.cfg") + &lines));
        let line = format!("{}:{HASH}:\n", id.trim_end_matches("@pve"));
        self.write("priv/shadow.cfg", &(self.read("priv/shadow.cfg") + &line));
    }

    pub fn tfa(&self) -> Value {
        serde_json::from_str(&self.read("priv/tfa.cfg")).unwrap()
    }

    fn failure_file(&self, user: &str) -> PathBuf {
        self.store.state_dir().join("private/tfa-challenges").join(user)
    }

    pub fn failures(&self, user: &str) -> Value {
        serde_json::from_slice(&fs::read(self.failure_file(user)).unwrap()).unwrap()
    }

    pub fn set_failures(&self, user: &str, json: &str) {
        write(&self.failure_file(user), json);
    }

    pub fn log_in(&self, user: &str, answers: &[&str]) -> Result<Name, Refusal> {
        self.log_in_while(user, answers, &|_| {})
    }

    /// `meanwhile` runs while each prompt is open.
    pub fn log_in_while(
        &self,
        user: &str,
        answers: &[&str],
        meanwhile: &dyn Fn(&str),
    ) -> Result<Name, Refusal> {
        let login = Login { store: &self.store, options: &self.options, clock: &|| self.now.get() };
        login.log_in(user, &mut Script(answers.iter(), meanwhile))
    }

    #[track_caller]
    pub fn assert_admitted(&self, user: &str, factor: &str) {
        assert_eq!(self.log_in(user, &[PASSWORD, factor]), Ok(user.into()));
        assert!(self.log_in(user, &[PASSWORD]).is_err(), "the factor was not asked for");
    }

    #[track_caller]
    pub fn assert_refused(&self, user: &str, factor: &str, reason: &str) {
        let refusal = self.log_in(user, &[PASSWORD, factor]).unwrap_err();
        assert!(refusal.reason.contains(reason), "{refusal}");
    }
}

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::keeper::save;
use super::*;

struct Node {
    store: Store,
    spool: Spool,
    _directory: tempfile::TempDir,
}

impl Node {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path();
        Self { store: Store::new(path, path), spool: Spool::at(path), _directory: directory }
    }

    fn add(&self, line: &str) {
        self.spool.add(&Note::parse(line).unwrap()).unwrap();
    }

    fn save(&self, now: i64) -> Result<()> {
        save(&self.store, &self.spool, now, |_| {})
    }

    fn read(&self) -> LoginRecord {
        LoginRecord::read_with(&self.store, Some(&self.spool)).unwrap()
    }
}

fn key(number: usize) -> String {
    format!("SHA256:{number:043}")
}

#[test]
fn a_reader_sees_the_same_before_and_after_the_notes_are_saved() {
    let node = Node::new();
    assert_eq!(node.read(), LoginRecord::default());
    node.save(100).unwrap();
    node.add(&format!("login 70001 110 key+totp {} : joe@pve", key(1)));
    node.add(&format!("login 70001 120 key {} : joe@pve", key(2)));
    node.add("login 70001 130 password+recovery - : joe@pve");
    node.add(&format!("login 1000 140 key {} : lou the local", key(3)));
    (0..3).for_each(|_| node.add("count password failure 1"));
    let before = node.read();
    node.save(200).unwrap();
    assert_eq!((node.spool.bytes(), &node.read()), (0, &before));

    let keys = BTreeMap::from([(key(1), 110), (key(2), 120)]);
    let joe = AccountLogins { time: 130, method: "password+recovery".into(), key: None, keys };
    assert_eq!((before.since, before.of(70001, "joe@pve")), (Some(100), Some(&joe)));
    assert_eq!(before.of(1000, "lou the local").unwrap().keys, BTreeMap::from([(key(3), 140)]));
    assert_eq!(before.counts().collect::<Vec<_>>(), [("password", "failure", 3)]);
}

#[test]
fn nothing_passes_to_another_holder_of_a_name_or_a_uid() {
    let node = Node::new();
    node.add("login 70001 110 password - : joe@pve");
    node.add("login 1000 110 password - : lou");
    node.add("gone 1000 : lou");
    let record = node.read();
    assert!(record.of(70001, "joe@pve").is_some());
    for (uid, name) in [(70002, "joe@pve"), (70001, "ann@pve"), (1000, "lou")] {
        assert_eq!(record.of(uid, name), None);
    }
}

#[test]
fn a_name_cannot_add_a_note() {
    let node = Node::new();
    let name = "x\nlogin 0 1 key - : root".into();
    node.spool.add(&Note::Login { uid: 5, name, time: 1, method: "key".into(), key: None }).unwrap();
    assert_eq!(node.read().accounts().map(|(uid, ..)| uid).collect::<Vec<_>>(), [5]);
}

#[test]
fn what_is_forgotten_for_lack_of_room_moves_the_beginning() {
    let mut record = LoginRecord { since: Some(0), ..LoginRecord::default() };
    for time in 1..=10 {
        record.apply(Note::parse(&format!("login {time} {time} key {} : user", key(0))).unwrap());
    }
    record.shrink_to(20);
    assert_eq!((record.since, record.accounts().count()), (Some(0), 10));
    record.shrink_to(7);
    assert_eq!((record.since, record.accounts().map(|(uid, ..)| uid).collect()), (Some(8), vec![8, 9, 10]));

    for number in 1..200 {
        record.apply(Note::parse(&format!("login 8 {} key {} : user", 100 + number, key(number))).unwrap());
    }
    let kept: Vec<_> = record.of(8, "user").unwrap().keys.keys().cloned().collect();
    assert_eq!(kept, (200 - limits::RECORDED_SSH_KEYS..200).map(key).collect::<Vec<_>>());
}

#[test]
fn failures_leave_room_for_sessions_and_a_full_spool_moves_the_beginning() {
    let node = Node::new();
    node.save(100).unwrap();
    let long = "x".repeat(100_000);
    (0..100).for_each(|_| node.add(&format!("count {long} failure 1")));
    node.add("login 70001 110 password - : joe@pve");
    assert!(node.spool.bytes() < 2 * limits::SPOOLED_COUNT_BYTES);
    assert!(node.read().of(70001, "joe@pve").is_some() && node.read().since == Some(100));

    (0..100).for_each(|_| node.add(&format!("login 1 1 key - : {long}")));
    assert!(node.spool.bytes() < 2 * limits::SPOOLED_LOGIN_BYTES && node.read().since > Some(100));
}

#[test]
fn a_damaged_record_begins_anew_and_a_later_one_is_left_alone() {
    let node = Node::new();
    node.add("login 70001 110 password - : joe@pve");
    node.store.write_state(RECORD.file, b"pveauth logins 2\n").unwrap();
    assert!(node.save(100).unwrap_err().to_string().contains("of version 2"));

    node.store.write_state(RECORD.file, b"pveauth logins 1\nsince 5\nlogin 7").unwrap();
    assert!(LoginRecord::read_with(&node.store, None).unwrap_err().to_string().contains("is damaged"));
    node.save(200).unwrap();
    assert!(node.read().since == Some(200) && node.read().of(70001, "joe@pve").is_some());
}

#[test]
fn no_note_is_lost_or_seen_twice_while_the_record_is_saved() {
    const EACH: u64 = 3000;
    let (node, is_done) = (Node::new(), AtomicBool::new(false));
    let total = || node.read().counts().map(|(.., count)| count).sum::<u64>();
    let note = Note::parse("count key success 1").unwrap();
    node.save(1).unwrap();
    let added: u64 = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                let _ = node.save(1);
                std::thread::yield_now();
            }
        });
        let write = || (0..EACH).filter(|_| node.spool.add(&note).is_ok()).count() as u64;
        let added =
            [(); 4].map(|()| scope.spawn(write)).into_iter().map(|writer| writer.join().unwrap()).sum();
        is_done.store(true, SeqCst);
        added
    });
    assert!(added > EACH);
    assert_eq!(total(), added);
}

#[test]
fn a_stopped_writer_makes_the_keeper_give_up_and_no_note_is_lost() {
    let directory = tempfile::tempdir().unwrap();
    let spool = Spool::at(directory.path());
    spool.add(&Note::Since(7)).unwrap();
    let writer = std::fs::File::open(directory.path().join("logins")).unwrap();
    writer.lock_shared().unwrap();
    assert!(spool.hand_over(|_| Ok(())).unwrap_err().to_string().contains("still locked"));
    drop(writer);
    assert_eq!(spool.peek().unwrap(), [Note::Since(7)]);
    spool.hand_over(|_| Ok(())).unwrap();
    assert_eq!(spool.peek().unwrap(), []);
}

//! Whatever is written is found again, and no damage changes an answer.
#![allow(clippy::unwrap_used)]

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use nix::sys::stat::Mode;
use pveauth_snapshot::{Error, FILE_NAME, Group, Origin, Realm, Record, Snapshot, User, Writer};

fn origin(short_names: &str) -> Origin {
    let realms = [("pam", false), ("pve", false), ("corp", true), ("Lab", true), ("lab", false)];
    Origin {
        config_dir: "/etc/pve".into(),
        highest_id: 99_999,
        short_names: Some(short_names.into()),
        realms: realms.map(|(name, ignores_case)| Realm { name: name.into(), ignores_case }).into(),
    }
}

fn user(name: &str, uid: u32) -> User {
    User { uid, name: name.into(), home: format!("/home/{name}"), has_short_name: true, ..User::default() }
}

fn write(origin: &Origin, records: &[Record]) -> Vec<u8> {
    let mut writer = Writer::new(origin);
    for record in records {
        match record {
            Record::User(user) => writer.add_user(user).unwrap(),
            Record::Group(group) => writer.add_group(group).unwrap(),
        }
    }
    writer.finish().unwrap()
}

fn random_records(seed: u64, count: u32) -> Vec<Record> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut record = |id| {
        let length = if rng.u8(..20) == 0 { rng.usize(..700) } else { rng.usize(..12) };
        let text: String = (0..length).map(|_| rng.choice(['a', 'Z', ' ', 'é', '語']).unwrap()).collect();
        if rng.u8(..4) == 0 {
            Record::Group(Group { gid: id, name: format!("pve-{id}"), members: text })
        } else {
            let gids = (0..rng.u8(..4)).map(|_| rng.u32(1..100_000)).collect();
            Record::User(User { gecos: text, gids, ..user(&format!("U{id}@pve"), id) })
        }
    };
    (70_000..70_000 + count).map(&mut record).collect()
}

fn look_up(snapshot: &Snapshot, record: &Record) -> [Result<Option<Record>, Error>; 2] {
    match record {
        Record::User(user) => [snapshot.user_by_name(&user.name), snapshot.user_by_id(user.uid)]
            .map(|found| Ok(found?.map(Record::User))),
        Record::Group(group) => [snapshot.group_by_name(&group.name), snapshot.group_by_id(group.gid)]
            .map(|found| Ok(found?.map(Record::Group))),
    }
}

#[test]
fn every_record_is_found_by_name_by_id_and_in_order() {
    for (seed, count) in [0, 1, 4, 5, 40, 300, 3000].into_iter().enumerate() {
        let records = random_records(seed as u64, count);
        let snapshot = Snapshot::from_bytes(write(&origin("pve"), &records)).unwrap();
        assert_eq!(snapshot.origin(), &origin("pve"));
        assert_eq!(snapshot.records().collect::<Result<Vec<_>, _>>().unwrap(), records);
        for record in &records {
            for found in look_up(&snapshot, record) {
                assert_eq!(found.unwrap().as_ref(), Some(record));
            }
            assert_eq!(snapshot.group_by_id(record.id() + count).unwrap(), None);
        }
    }
}

#[test]
fn a_changed_byte_gives_the_right_answer_or_an_error() {
    let records = random_records(7, 12);
    let sound = write(&origin("pve"), &records);
    let mut rng = fastrand::Rng::with_seed(7);
    for position in 0..sound.len() {
        let mut bytes = sound.clone();
        bytes[position] ^= rng.u8(1..);
        let Ok(snapshot) = Snapshot::from_bytes(bytes) else { continue };
        let mut noticed = false;
        for record in &records {
            for found in look_up(&snapshot, record) {
                noticed |= found.is_err();
                assert!(found.is_err() || found.unwrap().as_ref() == Some(record), "byte {position}");
            }
        }
        assert!(noticed, "byte {position}");
    }
}

#[test]
fn a_file_of_another_length_is_damaged() {
    let sound = write(&origin("pve"), &random_records(8, 12));
    for length in (0..sound.len() + 200).filter(|&length| length != sound.len()) {
        let mut bytes = sound.clone();
        bytes.resize(length, 0);
        assert!(matches!(Snapshot::from_bytes(bytes), Err(Error::Damaged)), "{length} bytes");
    }
}

#[test]
fn a_header_longer_than_one_read_is_read() {
    let mut origin = origin("pve");
    origin.realms.extend((0..200).map(|number| Realm { name: format!("r{number}"), ignores_case: true }));
    assert_eq!(Snapshot::from_bytes(write(&origin, &[])).unwrap().origin(), &origin);
}

#[test]
fn typed_names() {
    let names = [
        "joe@pve",
        "Zoë@corp",
        "Twin@corp",
        "twin@corp",
        "root@corp",
        "a@b.org@corp",
        "x@pam@corp",
        "kim@Lab",
        "lee@lab",
    ];
    let mut records: Vec<_> =
        names.iter().zip(70_000..).map(|(name, id)| Record::User(user(name, id))).collect();
    records.push(Record::User(User { has_short_name: false, ..user("local@corp", 80_000) }));
    let snapshot = Snapshot::from_bytes(write(&origin("corp"), &records)).unwrap();
    for (typed, meant) in [
        ("joe@pve", Some("joe@pve")),
        ("JOE@pve", None),
        ("joe", None),
        ("ZOË@corp", Some("Zoë@corp")),
        ("zoë@CORP", Some("Zoë@corp")),
        ("zoë", Some("Zoë@corp")),
        ("Twin@corp", Some("Twin@corp")),
        ("TWIN@corp", None),
        ("root", None),
        ("Root", None),
        ("local", None),
        ("a@b.org", Some("a@b.org@corp")),
        ("x@pam", None),
        ("KIM@Lab", Some("kim@Lab")),
        ("kim@lab", None),
        ("lee@Lab", None),
        ("", None),
        ("@", None),
    ] {
        assert_eq!(snapshot.user_by_name(typed).unwrap().map(|user| user.name).as_deref(), meant, "{typed}");
    }
    assert_eq!(snapshot.group_by_name("joe@pve").unwrap().unwrap().gid, 70_000);
    assert_eq!(snapshot.group_by_name("zoë").unwrap(), None);
}

#[test]
fn the_writer_refuses_root_and_broken_lines() {
    let mut writer = Writer::new(&origin("pve"));
    assert!(writer.add_user(&user("a@pve", 0)).is_err());
    assert!(writer.add_user(&user("a@pve", u32::MAX)).is_err());
    assert!(writer.add_user(&User { gids: vec![0], ..user("a@pve", 70_000) }).is_err());
    for gecos in ["a:b", "a\nb", "a\0b"] {
        assert!(writer.add_user(&User { gecos: gecos.into(), ..user("a@pve", 70_000) }).is_err());
    }
}

#[test]
fn only_a_regular_file_that_others_cannot_write_is_opened() {
    let directory = tempfile::tempdir().unwrap();
    let (state_dir, file) = (directory.path(), directory.path().join(FILE_NAME));
    let set_modes = |of_directory, of_file| {
        fs::set_permissions(state_dir, Permissions::from_mode(of_directory)).unwrap();
        fs::set_permissions(&file, Permissions::from_mode(of_file)).unwrap();
    };
    assert!(matches!(Snapshot::open(&state_dir.join("absent")), Err(Error::Missing)));
    assert!(matches!(Snapshot::open(state_dir), Err(Error::Missing)));

    nix::unistd::mkfifo(&file, Mode::S_IRUSR).unwrap();
    assert!(matches!(Snapshot::open(state_dir), Err(Error::Damaged)));
    fs::remove_file(&file).unwrap();

    fs::write(&file, write(&origin("pve"), &[Record::User(user("joe@pve", 70_001))])).unwrap();
    for (of_directory, of_file) in [(0o755, 0o664), (0o755, 0o646), (0o775, 0o644), (0o1777, 0o644)] {
        set_modes(of_directory, of_file);
        assert!(matches!(Snapshot::open(state_dir), Err(Error::Untrusted)));
    }
    set_modes(0o755, 0o644);
    let snapshot = Snapshot::open(state_dir).unwrap();
    assert_eq!(snapshot.user_by_name("joe").unwrap().unwrap().uid, 70_001);

    fs::write(&file, "").unwrap();
    assert!(matches!(snapshot.user_by_name("joe"), Err(Error::Damaged)));
}

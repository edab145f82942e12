use super::*;
use crate::limits::NODE_FILE_BYTES;

const NOW: i64 = 1_800_000_000;
const YEAR: i64 = 365 * 86_400;

/// Each user has logged in within the last year, with the first of their keys.
fn site(users: u32, keys: usize) -> NodeFile {
    let mut random = fastrand::Rng::with_seed(users.into());
    let mut logins = Logins { since: NOW - YEAR, ..Logins::default() };
    for uid in 70_000..70_000 + users {
        let time = random.i64(NOW - YEAR..NOW);
        let mut fingerprint =
            || format!("SHA256:{}", (0..43).map(|_| random.alphanumeric()).collect::<String>());
        let fingerprints: Vec<_> = (0..keys).map(|_| fingerprint()).collect();
        let uses = fingerprints.iter().map(String::as_str).zip((0..).map(|age| time - age));
        let method = ["key", "key+totp", "password+recovery"][random.usize(..3)];
        logins.users.insert(uid, LastLogin::new(time, method, uses));
    }
    logins.local.insert("root@pam".into(), LastLogin::new(NOW, "key", []));
    NodeFile::new(NOW, Accounts::default(), Some(logins))
}

#[test]
fn a_file_reads_back() {
    for (users, keys) in [(0, 0), (1, 0), (50, 1), (50, 4)] {
        let file = site(users, keys);
        assert_eq!(NodeFile::parse(&file.to_bytes().unwrap()), Ok(file));
    }
}

#[test]
fn ten_thousand_users_with_a_key_each_take_under_a_quarter_of_a_mebibyte() {
    let mut file = site(10_000, 1);
    assert!(file.to_bytes().unwrap().len() < 256 << 10);
    let uids = (70_000..80_000).collect();
    file.accounts.root.push(RootHolders { why: vec!["sudo".into()], uids, others: Vec::new() });
    assert!(file.to_bytes().unwrap().len() < NODE_FILE_BYTES);
}

#[test]
fn a_file_that_is_too_large_loses_only_logins_from_before_its_new_beginning() {
    let (whole, mut file) = (site(10_000, 5).logins.unwrap(), site(10_000, 5));
    file.shrink_to(NODE_FILE_BYTES).unwrap();
    assert!(file.to_bytes().unwrap().len() <= NODE_FILE_BYTES && file.accounts.doubts.is_empty());
    let kept = file.logins.unwrap();
    assert!(kept.since > whole.since && kept.users.len() > 3000);
    assert!(
        whole.users.iter().all(|(uid, login)| kept.users.contains_key(uid) == (login.time >= kept.since))
    );
}

#[test]
fn a_file_that_loses_accounts_says_so() {
    let mut file = site(10, 1);
    file.accounts.local =
        (0..30_000).map(|n| (format!("a{n}@pam").into(), LocalAccount::default())).collect();
    file.accounts.root.push(RootHolders::default());
    file.shrink_to(NODE_FILE_BYTES).unwrap();
    assert_eq!((file.accounts.doubts, file.accounts.root.len()), (vec![CUT_SHORT.to_owned()], 1));
}

#[test]
fn damage_is_never_taken_for_an_empty_node() {
    let text = String::from_utf8(site(3, 2).to_bytes().unwrap()).unwrap();
    assert!((0..text.len() - 1).all(|len| NodeFile::parse(&text.as_bytes()[..len]).is_err()));
    for (old, new) in
        [("\"root\"", "\"rot\""), ("70000 ", "x "), ("70000 ", "4294967295 "), ("[\"key", "[],\"x\":[\"")]
    {
        let damaged = text.replace(old, new);
        assert!(
            NodeFile::parse(damaged.as_bytes()).is_err() && !NodeFile::is_later(damaged.as_bytes()),
            "{new}"
        );
    }
    let later = text.replace("\"version\":1", "\"version\":2");
    assert!(NodeFile::parse(later.as_bytes()).is_err() && NodeFile::is_later(later.as_bytes()));
    assert!(NodeFile::parse(text.replace("\"version\":1", "\"version\":1,\"more\":0").as_bytes()).is_ok());
}

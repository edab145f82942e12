//! Whose name a call is about: one of ours, a local account that we guard, or none of our business.

use libpveauth::Store;
use libpveauth::login::{self, Refusal};
use libpveauth::names::Name;

use crate::arguments::Arguments;

#[derive(Debug, PartialEq)]
pub enum Owner {
    /// With the user id or token id, or why it cannot be served.
    Ours(Result<Name, Refusal>),
    /// A local account, under `realm=pam`. With its own name, which need not be the typed one.
    Local(Result<Name, Refusal>),
}

impl Owner {
    /// `None` for a name that the module leaves alone.
    pub fn of(store: &Store, arguments: &Arguments, name: &str) -> Option<Self> {
        if arguments.is_for_local_accounts() {
            let account = login::local_account(name).map_err(Refusal::from);
            let is_root = account.as_ref().is_ok_and(|account| account == "root");
            let is_local = if is_root { arguments.include_root } else { !login::has_account(store, name) };
            return is_local.then_some(Self::Local(account));
        }
        let subject = login::claim(store, name, arguments.realm.as_deref()).transpose()?;
        Some(Self::Ours(arguments.fault.clone().map_or(subject, Err).map_err(Refusal::from)))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    use libpveauth::login::RefusalKind;
    use pveauth_snapshot::{FILE_NAME, Origin, Realm, User, Writer};
    use tempfile::TempDir;

    use super::*;

    /// A local account on every system.
    const LOCAL: &str = "nobody";

    /// Its snapshot gives short names to a user whom no host has, and to namesakes of two local accounts.
    struct Node(TempDir);

    impl Node {
        fn new() -> Self {
            let directory =
                tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o700)).tempdir().unwrap();
            let mut writer = Writer::new(&Origin {
                config_dir: directory.path().to_owned(),
                highest_id: 70_002,
                short_names: Some("pve".into()),
                realms: vec![Realm { name: "pve".into(), ignores_case: false }],
            });
            for (name, uid) in ["test-ann", LOCAL, "root"].into_iter().zip(70_000..) {
                writer
                    .add_user(&User {
                        uid,
                        name: format!("{name}@pve"),
                        has_short_name: true,
                        ..User::default()
                    })
                    .unwrap();
            }
            let domains = b"ldap: corp\n\tserver1 ldap.invalid\n\tbase_dn dc=test\n\tuser_attr uid\n";
            for (name, content) in [(FILE_NAME, &writer.finish().unwrap()[..]), ("domains.cfg", domains)] {
                fs::write(directory.path().join(name), content).unwrap();
                fs::set_permissions(directory.path().join(name), PermissionsExt::from_mode(0o644)).unwrap();
            }
            Self(directory)
        }

        fn owner(&self, line: &str, name: &str) -> Option<Owner> {
            Owner::of(&Store::new(&self.0, &self.0), &Arguments::of_line(line), name)
        }
    }

    fn ours(id: &str) -> Option<Owner> {
        Some(Owner::Ours(Ok(id.into())))
    }

    fn local(name: &str) -> Option<Owner> {
        Some(Owner::Local(Ok(name.into())))
    }

    #[test]
    fn a_name_in_one_of_our_realms_is_ours_even_if_no_user_has_it() {
        let node = Node::new();
        for id in ["test-ann@pve", "stranger@pve", "stranger@corp", "test-ann@pve!ci"] {
            assert_eq!(node.owner("", id), ours(id));
        }
        assert_eq!(node.owner("", "test-ann"), ours("test-ann@pve"));
        for other in ["", "test-bob", "root@pam", "test-ann@pam", "test-ann@example.org"] {
            assert_eq!(node.owner("", other), None, "{other}");
        }
    }

    #[test]
    fn a_local_account_is_never_ours() {
        let node = Node::new();
        for line in ["", "realm=pve", "realm=corp include_root", "require=typo"] {
            assert_eq!([LOCAL, "root"].map(|name| node.owner(line, name)), [None, None], "{line}");
        }
    }

    #[test]
    fn the_realm_argument_takes_the_bare_names_that_no_account_has() {
        let node = Node::new();
        assert_eq!(node.owner("realm=corp", "test-bob"), ours("test-bob@corp"));
        assert_eq!(node.owner("realm=corp", "test-ann"), ours("test-ann@pve"));
    }

    #[test]
    fn the_line_for_local_accounts_leaves_out_ours_and_by_default_root() {
        let node = Node::new();
        assert_eq!(node.owner("realm=pam", LOCAL), local(LOCAL));
        assert_eq!(
            ["test-ann", "test-ann@pve", "root"].map(|name| node.owner("realm=pam", name)),
            [None, None, None]
        );
        assert_eq!(node.owner("realm=pam include_root", "root"), local("root"));
    }

    #[test]
    fn a_bad_argument_refuses_our_users() {
        let Some(Owner::Ours(Err(refusal))) = Node::new().owner("allow_tokens=no", "test-ann@pve") else {
            panic!("the name is served, or left to other modules");
        };
        assert_eq!(
            refusal,
            Refusal::new(
                RefusalKind::Unavailable,
                "bad module argument 'allow_tokens=no': it takes no value"
            )
        );
    }
}

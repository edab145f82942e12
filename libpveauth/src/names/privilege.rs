//! Privileges, and sets of them as bits.

use std::fmt::{self, Display};
use std::ops::{BitAnd, BitOr, BitOrAssign};

/// Every privilege of any release, sorted. A privilege is its index here.
const NAMES: [&str; 48] = [
    "Datastore.Allocate",
    "Datastore.AllocateSpace",
    "Datastore.AllocateTemplate",
    "Datastore.Audit",
    "Group.Allocate",
    "Mapping.Audit",
    "Mapping.Modify",
    "Mapping.Use",
    "Permissions.Modify",
    "Pool.Allocate",
    "Pool.Audit",
    "Realm.Allocate",
    "Realm.AllocateUser",
    "SDN.Allocate",
    "SDN.Audit",
    "SDN.Use",
    "Sys.AccessNetwork",
    "Sys.Audit",
    "Sys.Console",
    "Sys.Incoming",
    "Sys.Modify",
    "Sys.PowerMgmt",
    "Sys.Syslog",
    "User.Modify",
    "VM.Allocate",
    "VM.Audit",
    "VM.Backup",
    "VM.Clone",
    "VM.Config.CDROM",
    "VM.Config.CPU",
    "VM.Config.Cloudinit",
    "VM.Config.Disk",
    "VM.Config.HWType",
    "VM.Config.Memory",
    "VM.Config.Network",
    "VM.Config.Options",
    "VM.Console",
    "VM.GuestAgent.Audit",
    "VM.GuestAgent.FileRead",
    "VM.GuestAgent.FileSystemMgmt",
    "VM.GuestAgent.FileWrite",
    "VM.GuestAgent.Unrestricted",
    "VM.Migrate",
    "VM.Monitor",
    "VM.PowerMgmt",
    "VM.Replicate",
    "VM.Snapshot",
    "VM.Snapshot.Rollback",
];

/// One privilege, such as `VM.Console`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Privilege(u8);

#[doc(hidden)]
impl Privilege {
    pub const DATASTORE_ALLOCATE: Self = Self::known("Datastore.Allocate");
    pub const GROUP_ALLOCATE: Self = Self::known("Group.Allocate");
    pub const PERMISSIONS_MODIFY: Self = Self::known("Permissions.Modify");
    pub const POOL_ALLOCATE: Self = Self::known("Pool.Allocate");
    pub const POOL_AUDIT: Self = Self::known("Pool.Audit");
    pub const REALM_ALLOCATE: Self = Self::known("Realm.Allocate");
    pub const REALM_ALLOCATE_USER: Self = Self::known("Realm.AllocateUser");
    pub const SYS_AUDIT: Self = Self::known("Sys.Audit");
    pub const SYS_CONSOLE: Self = Self::known("Sys.Console");
    pub const SYS_MODIFY: Self = Self::known("Sys.Modify");
    pub const USER_MODIFY: Self = Self::known("User.Modify");
    pub const VM_ALLOCATE: Self = Self::known("VM.Allocate");
}

impl Privilege {
    /// For constants, where a misspelt name runs off the table and so fails the build.
    pub(super) const fn known(name: &str) -> Self {
        let mut index = 0;
        while !(NAMES[index].len() == name.len() && starts_with(NAMES[index], name)) {
            index += 1;
        }
        Self(index as u8)
    }

    /// `None` unless some release of Proxmox VE has a privilege of that name.
    pub fn named(name: &str) -> Option<Self> {
        // Most names differ in length, so this beats a binary search.
        NAMES.iter().position(|&known| known == name).map(|index| Self(index as u8))
    }

    /// As Proxmox spells it.
    pub fn name(self) -> &'static str {
        NAMES[usize::from(self.0)]
    }
}

impl Display for Privilege {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

const fn starts_with(text: &str, prefix: &str) -> bool {
    let (text, prefix) = (text.as_bytes(), prefix.as_bytes());
    let mut at = 0;
    while at < prefix.len() && at < text.len() && text[at] == prefix[at] {
        at += 1;
    }
    at == prefix.len()
}

/// A set of privileges. Make one with `into`, `collect` or `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Privileges(u64);

impl Privileges {
    /// The empty set.
    pub const NONE: Self = Self(0);

    /// For constants. A name that ends in `.` stands for every privilege that starts with it.
    pub(super) const fn of(names: &[&str]) -> Self {
        let (mut bits, mut at) = (0, 0);
        while at < names.len() {
            let name = names[at];
            if let [.., b'.'] = name.as_bytes() {
                let mut index = 0;
                while index < NAMES.len() {
                    bits |= (starts_with(NAMES[index], name) as u64) << index;
                    index += 1;
                }
            } else {
                bits |= 1 << Privilege::known(name).0;
            }
            at += 1;
        }
        Self(bits)
    }

    /// Those that are not in `other`.
    #[must_use]
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Whether the set has `privilege`.
    pub fn contains(self, privilege: Privilege) -> bool {
        self.0 >> privilege.0 & 1 == 1
    }

    /// Whether it has every privilege of `other`.
    pub fn contains_all(self, other: Self) -> bool {
        self & other == other
    }

    /// Whether it has at least one privilege of `other`.
    pub fn contains_any(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    /// Whether it has none at all.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Sorted by name.
    pub fn iter(self) -> impl Iterator<Item = Privilege> {
        (0..NAMES.len() as u8).map(Privilege).filter(move |&privilege| self.contains(privilege))
    }
}

/// The names, joined by commas.
impl Display for Privileges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.iter().map(Privilege::name).collect::<Vec<_>>().join(","))
    }
}

impl From<Privilege> for Privileges {
    fn from(privilege: Privilege) -> Self {
        Self(1 << privilege.0)
    }
}

impl FromIterator<Privilege> for Privileges {
    fn from_iter<I: IntoIterator<Item = Privilege>>(privileges: I) -> Self {
        privileges.into_iter().fold(Self::NONE, |set, privilege| set | privilege.into())
    }
}

impl BitOr for Privileges {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Privileges {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Privileges {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

//! Users, groups, privileges and roles, copied to the caller's buffer as `getpwnam_r` does.
#![allow(unsafe_code)]

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::ptr::null;

use libpveauth::format::user_cfg::UserCfg;
use libpveauth::names::{self, Privilege};
use libpveauth::permissions::Policy;
use libpveauth::{Error, clock};

use crate::boundary::{Buffer, Outcome, guard, output, required, text};
use crate::db::pveauth_db;
use crate::result::pveauth_result;

/// Sorted names. `names[count]` is NULL.
#[repr(C)]
pub struct pveauth_list {
    pub names: *const *const c_char,
    pub count: usize,
}

/// A user. Text that is not set is empty, never NULL.
#[repr(C)]
pub struct pveauth_user {
    /// `name@realm`.
    pub id: *const c_char,
    pub first_name: *const c_char,
    pub last_name: *const c_char,
    pub email: *const c_char,
    pub comment: *const c_char,
    pub groups: pveauth_list,
    /// Unix time; 0 for never.
    pub expire: i64,
    pub enabled: bool,
    /// Enabled, and not expired.
    pub active: bool,
}

/// A Proxmox group, without the prefix that its Linux group has.
#[repr(C)]
pub struct pveauth_group {
    pub name: *const c_char,
    pub comment: *const c_char,
    pub members: pveauth_list,
}

const NO_LIST: pveauth_list = pveauth_list { names: null(), count: 0 };
const NO_GROUP: pveauth_group = pveauth_group { name: null(), comment: null(), members: NO_LIST };
const NO_USER: pveauth_user = pveauth_user {
    id: null(),
    first_name: null(),
    last_name: null(),
    email: null(),
    comment: null(),
    groups: NO_LIST,
    expire: 0,
    enabled: false,
    active: false,
};

impl Buffer<'_> {
    fn list<T: AsRef<str>>(&mut self, items: impl IntoIterator<Item = T>) -> Outcome<pveauth_list> {
        self.put_list(items).map(|(names, count)| pveauth_list { names, count })
    }

    fn user(&mut self, cfg: &UserCfg, id: &str) -> Outcome<pveauth_user> {
        let user = cfg.user(id)?;
        Ok(pveauth_user {
            id: self.put_text(id)?,
            first_name: self.put_text(&user.firstname)?,
            last_name: self.put_text(&user.lastname)?,
            email: self.put_text(&user.email)?,
            comment: self.put_text(&user.comment)?,
            groups: self.list(cfg.groups_of(id))?,
            expire: user.expire,
            enabled: user.enable,
            active: cfg.check_active(id, clock::unix_now()).is_ok(),
        })
    }
}

/// The arguments that every look-up has.
struct Lookup<'a, T> {
    db: Option<&'a pveauth_db>,
    result: Option<&'a mut MaybeUninit<T>>,
    buffer: *mut c_char,
    size: usize,
}

impl<T> Lookup<'_, T> {
    /// `buffer` must be null or point to `size` bytes.
    unsafe fn run(
        self,
        on_error: T,
        fill: impl FnOnce(&UserCfg, &Policy, &mut Buffer<'_>) -> Outcome<T>,
    ) -> pveauth_result {
        guard(|| {
            let result = output(self.result, "the result", on_error)?;
            // SAFETY: the caller's promise.
            let mut buffer = unsafe { Buffer::new(self.buffer, self.size, "buffer") }?;
            *result = required(self.db, "db")?.0.with(|cfg, policy| Ok(fill(cfg, policy, &mut buffer)))??;
            Ok(())
        })
    }
}

/// Looks a user up by `name@realm`.
///
/// Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_get_user(
    db: Option<&pveauth_db>,
    user_id: *const c_char,
    user: Option<&mut MaybeUninit<pveauth_user>>,
    buffer: *mut c_char,
    size: usize,
) -> pveauth_result {
    // SAFETY: the header's rules for pointers.
    unsafe {
        Lookup { db, result: user, buffer, size }
            .run(NO_USER, |cfg, _, out| out.user(cfg, text(user_id, "user_id")?))
    }
}

/// Looks a user up by the uid of their account on this node, as SO_PEERCRED gives it. Local accounts are
/// PVEAUTH_ERR_NOT_FOUND, and so is the uid of a deleted user whose name was made again. Only a client, or
/// an account that can read pveauth-ids.cfg, is sure of the latter before this node has refreshed its accounts.
///
/// Blocks: to refresh the handle; once for each uid after that, to read the id file. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_get_user_by_uid(
    db: Option<&pveauth_db>,
    uid: u32,
    user: Option<&mut MaybeUninit<pveauth_user>>,
    buffer: *mut c_char,
    size: usize,
) -> pveauth_result {
    let fill = |cfg: &UserCfg, _: &Policy, out: &mut Buffer<'_>| {
        out.user(cfg, &required(db, "db")?.0.user_of_uid(uid)?)
    };
    // SAFETY: the header's rules for pointers.
    unsafe { Lookup { db, result: user, buffer, size }.run(NO_USER, fill) }
}

/// Looks a group up by its name in Proxmox.
///
/// Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_get_group(
    db: Option<&pveauth_db>,
    name: *const c_char,
    group: Option<&mut MaybeUninit<pveauth_group>>,
    buffer: *mut c_char,
    size: usize,
) -> pveauth_result {
    let fill = |name: &str, cfg: &UserCfg, out: &mut Buffer<'_>| {
        let group = cfg.groups.get(name).ok_or_else(|| Error::not_found("group", name))?;
        let members = group.members.iter().filter(|member| cfg.users.contains_key(*member));
        Ok(pveauth_group {
            name: out.put_text(name)?,
            comment: out.put_text(&group.comment)?,
            members: out.list(members)?,
        })
    };
    // SAFETY: the header's rules for pointers.
    unsafe {
        Lookup { db, result: group, buffer, size }
            .run(NO_GROUP, |cfg, _, out| fill(text(name, "name")?, cfg, out))
    }
}

/// The ids of all users.
///
/// Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_list_users(
    db: Option<&pveauth_db>,
    users: Option<&mut MaybeUninit<pveauth_list>>,
    buffer: *mut c_char,
    size: usize,
) -> pveauth_result {
    // SAFETY: the header's rules for pointers.
    unsafe {
        Lookup { db, result: users, buffer, size }.run(NO_LIST, |cfg, _, out| out.list(cfg.users.keys()))
    }
}

/// The names of all groups.
///
/// Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_list_groups(
    db: Option<&pveauth_db>,
    groups: Option<&mut MaybeUninit<pveauth_list>>,
    buffer: *mut c_char,
    size: usize,
) -> pveauth_result {
    // SAFETY: the header's rules for pointers.
    unsafe {
        Lookup { db, result: groups, buffer, size }.run(NO_LIST, |cfg, _, out| out.list(cfg.groups.keys()))
    }
}

/// The privileges of a user or token on a path; with `propagating_only`, those that also hold below it.
/// Like `pveum user permissions`, this ignores whether the subject is active: decide with
/// pveauth_db_has_privilege.
///
/// Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_get_privileges(
    db: Option<&pveauth_db>,
    subject: *const c_char,
    path: *const c_char,
    propagating_only: bool,
    privileges: Option<&mut MaybeUninit<pveauth_list>>,
    buffer: *mut c_char,
    size: usize,
) -> pveauth_result {
    // SAFETY: the header's rules for pointers.
    unsafe {
        Lookup { db, result: privileges, buffer, size }.run(NO_LIST, |_, policy, out| {
            let grant = policy.grant(subject_id(subject)?, text(path, "path")?)?;
            out.list(
                if propagating_only { grant.propagating } else { grant.privileges }
                    .iter()
                    .map(Privilege::name),
            )
        })
    }
}

/// The roles of a user or token on a path, those through pools included; only NoAccess if that is among
/// them. A token with privilege separation gets its own roles, which its user's privileges limit.
///
/// Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_get_roles(
    db: Option<&pveauth_db>,
    subject: *const c_char,
    path: *const c_char,
    roles: Option<&mut MaybeUninit<pveauth_list>>,
    buffer: *mut c_char,
    size: usize,
) -> pveauth_result {
    // SAFETY: the header's rules for pointers.
    unsafe {
        Lookup { db, result: roles, buffer, size }
            .run(NO_LIST, |_, policy, out| out.list(policy.roles(subject_id(subject)?, text(path, "path")?)?))
    }
}

/// As [`text`], for a user id or token id.
unsafe fn subject_id<'a>(subject: *const c_char) -> Outcome<&'a str> {
    // SAFETY: the caller's promise.
    let subject = unsafe { text(subject, "subject") }?;
    Ok(names::check_subject(subject).map(|()| subject)?)
}

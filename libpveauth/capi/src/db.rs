//! The handle, and the yes-or-no questions.
#![allow(unsafe_code)]

use std::ffi::c_char;
use std::mem::MaybeUninit;

use libpveauth::store::{CONFIG_DIR, STATE_DIR};
use libpveauth::{Db, Error, Store};

use crate::boundary::{Buffer, guard, optional_text, output, release, required, text};
use crate::result::pveauth_result;

/// A cluster's users and permissions. It notices changed files by itself within a second, keeps no file
/// open and starts no thread, so it can be shared between threads and used on both sides of a fork.
pub struct pveauth_db(pub(crate) Db);

/// Opens the configuration in `config_dir` (NULL: /etc/pve). On an error `*db` is NULL. An account that may
/// only log itself in gets a handle too.
///
/// Blocks: to read files. Writes: nothing. Needs: any account.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_open(
    config_dir: *const c_char,
    db: Option<&mut MaybeUninit<*mut pveauth_db>>,
) -> pveauth_result {
    // SAFETY: the same promises hold for both calls.
    unsafe { pveauth_db_open_with_state(config_dir, std::ptr::null(), db) }
}

/// As pveauth_db_open, with another directory for this node's accounts and used codes
/// (NULL: /var/lib/pveauth).
///
/// Blocks: to read files. Writes: nothing. Needs: any account; root to log in with another state directory.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_open_with_state(
    config_dir: *const c_char,
    state_dir: *const c_char,
    db: Option<&mut MaybeUninit<*mut pveauth_db>>,
) -> pveauth_result {
    guard(|| {
        let db = output(db, "db", std::ptr::null_mut())?;
        // SAFETY: the header's rules for pointers.
        let (config, state) =
            unsafe { (optional_text(config_dir, "config_dir")?, optional_text(state_dir, "state_dir")?) };
        if config == Some("") || state == Some("") {
            return Err(Error::invalid("the name of a directory is empty").into());
        }
        libpveauth::realms::load_crypt_early();
        let store = Store::new(config.unwrap_or(CONFIG_DIR), state.unwrap_or(STATE_DIR));
        *db = Box::into_raw(Box::new(pveauth_db(Db::open(store)?)));
        Ok(())
    })
}

/// Frees a handle that no other thread is using. NULL is accepted.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_db_free(db: Option<Box<pveauth_db>>) {
    release(db);
}

/// Whether `subject`, a user id or a token id, holds `privilege` on `path`. The answer is no for a subject
/// that is unknown, disabled or expired. A privilege that the release lacks is PVEAUTH_ERR_NOT_FOUND.
///
/// Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_has_privilege(
    db: Option<&pveauth_db>,
    subject: *const c_char,
    path: *const c_char,
    privilege: *const c_char,
    allowed: Option<&mut MaybeUninit<bool>>,
) -> pveauth_result {
    guard(|| {
        let allowed = output(allowed, "allowed", false)?;
        // SAFETY: the header's rules for pointers.
        let (subject, path, privilege) =
            unsafe { (text(subject, "subject")?, text(path, "path")?, text(privilege, "privilege")?) };
        *allowed = required(db, "db")?.0.has_privilege(subject, path, privilege)?;
        Ok(())
    })
}

/// Whether `caller` is active and passes a check tree, such as `["perm", "/vms/{vmid}", ["VM.Audit"]]`.
/// `params_json` is an object, such as `{"vmid": 100}`, or NULL for none. An unknown test or privilege, an
/// empty "and" and an empty list of privileges are errors.
///
/// Blocks: to refresh the handle. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_check_tree(
    db: Option<&pveauth_db>,
    caller: *const c_char,
    tree_json: *const c_char,
    params_json: *const c_char,
    allowed: Option<&mut MaybeUninit<bool>>,
) -> pveauth_result {
    guard(|| {
        let allowed = output(allowed, "allowed", false)?;
        // SAFETY: the header's rules for pointers.
        let (caller, tree, params) = unsafe {
            (
                text(caller, "caller")?,
                text(tree_json, "tree_json")?,
                optional_text(params_json, "params_json")?,
            )
        };
        *allowed = required(db, "db")?.0.check_tree(
            caller,
            tree,
            params.filter(|json| !json.is_empty()).unwrap_or("{}"),
        )?;
        Ok(())
    })
}

/// Checks the value of an Authorization header, `PVEAPIToken=USER@REALM!TOKEN=SECRET`. Returns PVEAUTH_OK
/// only for an active token with that secret, and then copies its id to `token_id`, which may be NULL
/// if `size` is 0. A token that is not valid is PVEAUTH_ERR_DENIED.
///
/// Blocks: to read files. Writes: nothing. Needs: a client.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_verify_token(
    db: Option<&pveauth_db>,
    header_value: *const c_char,
    token_id: *mut c_char,
    size: usize,
) -> pveauth_result {
    guard(|| {
        // SAFETY: the header's rules for pointers.
        let (out, header) =
            unsafe { (Buffer::optional(token_id, size, "token_id")?, text(header_value, "header_value")?) };
        let id = required(db, "db")?.0.verify_token(header)?;
        out.map_or(Ok(()), |mut out| out.put_text(id).map(drop))
    })
}

/// Checks a ticket of Proxmox's web interface, as it is or URL-encoded as in the cookie PVEAuthCookie. Returns
/// PVEAUTH_OK only for the whole login of an active user, and then copies their id to `user_id`, which may be
/// NULL if `size` is 0. A ticket that is forged, too old, or for a person who still owes the second factor is
/// PVEAUTH_ERR_DENIED. Text that is no login ticket at all is PVEAUTH_ERR_INVALID.
///
/// Blocks: to read files. Writes: nothing. Needs: a reader.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_db_verify_ticket(
    db: Option<&pveauth_db>,
    ticket: *const c_char,
    user_id: *mut c_char,
    size: usize,
) -> pveauth_result {
    guard(|| {
        // SAFETY: the header's rules for pointers.
        let (out, ticket) = unsafe { (Buffer::optional(user_id, size, "user_id")?, text(ticket, "ticket")?) };
        let id = required(db, "db")?.0.verify_ticket(ticket)?;
        out.map_or(Ok(()), |mut out| out.put_text(&id).map(drop))
    })
}

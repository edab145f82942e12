//! WebAuthn and U2F logins, and WebAuthn enrolment, with the JSON that browsers use.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;

use libpveauth::login::Options;
use libpveauth::names::Name;
use libpveauth::service::{BrowserErrand, Errand};
use libpveauth::{Error, Secret};

use crate::boundary::{Buffer, guard, optional_text, output, release, required, text};
use crate::db::pveauth_db;
use crate::login::{Callback, pveauth_conversation, pveauth_login_options, read_options};
use crate::pending::{Pending, Text};
use crate::result::pveauth_result;

/// A login that waits for the answer of a WebAuthn or U2F key. It is good for one attempt within 120 s.
pub struct pveauth_key_login {
    request: Text,
    user_id: Name,
    errand: Pending<BrowserErrand>,
}

/// Checks the password of `user` and makes a challenge for their keys; PVEAUTH_ERR_NOT_FOUND if they have
/// none. Under PVEAUTH_LOGIN_SECOND_FACTOR_ONLY, `password` must be NULL. `origin` is that of your page, such
/// as "https://pve.example.com:8006"; it counts only if datacenter.cfg names none. It and `options` may be
/// NULL. A failure is delayed as for pveauth_db_login.
///
/// Blocks: for the realm's server. Writes: the log. Needs: a client; any account for its own user.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_key_login_begin(
    db: Option<&pveauth_db>,
    user: *const c_char,
    password: *const c_char,
    origin: *const c_char,
    options: Option<&pveauth_login_options>,
    login: Option<&mut MaybeUninit<*mut pveauth_key_login>>,
) -> pveauth_result {
    guard(|| {
        let login = output(login, "login", std::ptr::null_mut())?;
        // SAFETY: the header's rules for pointers.
        let (user, password, origin, options) = unsafe {
            let (password, origin) = (optional_text(password, "password")?, optional_text(origin, "origin")?);
            (text(user, "user")?, password, origin, read_options(options)?)
        };
        let password = match (options.second_factor_only, password) {
            (false, _) => Secret::new(required(password, "password")?),
            (true, None) => Secret::default(),
            (true, Some(_)) => {
                return Err(Error::invalid("with this flag, a password would go unchecked").into());
            }
        };
        let store = required(db, "db")?.0.store();
        let errand = Errand::KeyLogin { user: user.into(), page_origin: origin.map(Into::into) };
        let (errand, begun) =
            BrowserErrand::begin(store, &options, errand, &password, &mut Callback::none())?;
        let (request, user_id, errand) = (Text::new(begun.for_browser)?, begun.user_id, Pending::new(errand));
        *login = Box::into_raw(Box::new(pveauth_key_login { request, user_id, errand }));
        Ok(())
    })
}

/// A JSON object for the browser, with bytes in base64url. Its member "publicKey" is for
/// navigator.credentials.get(), and covers U2F keys too; "u2f", if the user has such a key, is for the
/// older u2f.sign(). The string lives as long as `login`; NULL gives NULL.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_key_login_request(login: Option<&pveauth_key_login>) -> *const c_char {
    Text::pointer(login.map(|login| &login.request))
}

/// Ends the login with `answer_json`, the browser's PublicKeyCredential or U2F SignResponse, then checks the
/// account and the login rule. A wrong answer counts towards the user's lockout. `log`, which may be NULL,
/// gets only PVEAUTH_LOG messages. `user_id` is as for pveauth_db_login; PVEAUTH_ERR_RANGE uses up
/// no attempt.
///
/// Blocks: for locks. Writes: signature counters, failure counts, the log. Needs: the account that began.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_key_login_finish(
    login: Option<&pveauth_key_login>,
    answer_json: *const c_char,
    log: pveauth_conversation,
    context: *mut c_void,
    user_id: *mut c_char,
    size: usize,
) -> pveauth_result {
    guard(|| {
        // SAFETY: the header's rules for pointers.
        let (out, answer) =
            unsafe { (Buffer::optional(user_id, size, "user_id")?, text(answer_json, "answer_json")?) };
        let login = required(login, "login")?;
        out.as_ref().map(|out| out.check_holds(&login.user_id)).transpose()?;
        let id = login.errand.take()?.finish(answer, &mut Callback::new(log, context))?;
        out.map_or(Ok(()), |mut out| out.put_text(&id).map(drop))
    })
}

/// Frees a login, finished or not. NULL is accepted.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_key_login_free(login: Option<Box<pveauth_key_login>>) {
    release(login);
}

/// An enrolment that waits for a new WebAuthn credential. It is good for one attempt within 120 s.
pub struct pveauth_key_enrolment {
    request: Text,
    errand: Pending<BrowserErrand>,
}

/// Starts to add a WebAuthn key to `user`, with the permissions of `caller`, whom you must have logged in
/// with all their factors. `password` is the caller's own; for "root@pam" it may be NULL. `description` may
/// be NULL, and `origin` is as for pveauth_key_login_begin. A client must give root's password too. If the
/// caller has a second factor, the client must have logged them in, or checked their ticket, in the last 12 hours.
///
/// Blocks: for the realm's server. Writes: the log. Needs: a client.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_key_enrolment_begin(
    db: Option<&pveauth_db>,
    caller: *const c_char,
    password: *const c_char,
    user: *const c_char,
    description: *const c_char,
    origin: *const c_char,
    enrolment: Option<&mut MaybeUninit<*mut pveauth_key_enrolment>>,
) -> pveauth_result {
    guard(|| {
        let enrolment = output(enrolment, "enrolment", std::ptr::null_mut())?;
        // SAFETY: the header's rules for pointers.
        let (caller, password, user, description, origin) = unsafe {
            (
                text(caller, "caller")?,
                optional_text(password, "password")?,
                text(user, "user")?,
                optional_text(description, "description")?,
                optional_text(origin, "origin")?,
            )
        };
        let (store, password) = (required(db, "db")?.0.store(), Secret::new(password.unwrap_or_default()));
        let errand = Errand::KeyEnrolment {
            caller: caller.into(),
            user: user.into(),
            description: description.unwrap_or_default().into(),
            page_origin: origin.map(Into::into),
        };
        let (errand, begun) =
            BrowserErrand::begin(store, &Options::default(), errand, &password, &mut Callback::none())?;
        let (request, errand) = (Text::new(begun.for_browser)?, Pending::new(errand));
        *enrolment = Box::into_raw(Box::new(pveauth_key_enrolment { request, errand }));
        Ok(())
    })
}

/// A JSON object for the browser, with bytes in base64url. Its member "publicKey" is for
/// navigator.credentials.create(). The string lives as long as `enrolment`; NULL gives NULL.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_key_enrolment_request(enrolment: Option<&pveauth_key_enrolment>) -> *const c_char {
    Text::pointer(enrolment.map(|enrolment| &enrolment.request))
}

/// Checks `answer_json`, the browser's PublicKeyCredential, and stores the key in a form that every Proxmox
/// release reads. A credential that fails a check is PVEAUTH_ERR_INVALID. If a password was needed to begin, and
/// it or its user's second factors have changed since, the result is PVEAUTH_ERR_DENIED.
///
/// Blocks: for locks. Writes: the key, the log. Needs: the account that began.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_key_enrolment_finish(
    enrolment: Option<&pveauth_key_enrolment>,
    answer_json: *const c_char,
) -> pveauth_result {
    guard(|| {
        // SAFETY: the header's rules for pointers.
        let answer = unsafe { text(answer_json, "answer_json")? };
        Ok(required(enrolment, "enrolment")?
            .errand
            .take()?
            .finish(answer, &mut Callback::none())
            .map(drop)?)
    })
}

/// Frees an enrolment, finished or not. NULL is accepted.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_key_enrolment_free(enrolment: Option<Box<pveauth_key_enrolment>>) {
    release(enrolment);
}

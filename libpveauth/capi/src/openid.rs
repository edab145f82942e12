//! The browser flow of OpenID realms.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::time::Instant;

use libpveauth::names::Name;
use libpveauth::service::{BrowserErrand, Errand};
use libpveauth::{Secret, limits};

use crate::boundary::{Buffer, guard, output, release, required, text};
use crate::db::pveauth_db;
use crate::login::{Callback, pveauth_conversation, pveauth_login_options, read_options};
use crate::pending::{Pending, Text, spent};
use crate::result::pveauth_result;

/// A login that waits for a browser to come back from an OpenID provider. It is good for one attempt within
/// ten minutes. Keep it with the browser's session, so that nobody else's answer can finish it.
pub struct pveauth_openid_login {
    url: Text,
    state: Text,
    progress: Pending<Progress>,
}

enum Progress {
    Waiting(BrowserErrand),
    /// The login has passed, but the caller's buffer was too small for its result.
    Undelivered {
        callback: Secret,
        user_id: Name,
        since: Instant,
    },
}

/// Starts the authorization code flow, with PKCE, state and nonce, at the provider of `realm`. The provider
/// must know `redirect_url` as an address of the realm's client. `options` may be NULL.
///
/// Blocks: for the provider. Writes: nothing. Needs: a client.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_openid_login_begin(
    db: Option<&pveauth_db>,
    realm: *const c_char,
    redirect_url: *const c_char,
    options: Option<&pveauth_login_options>,
    login: Option<&mut MaybeUninit<*mut pveauth_openid_login>>,
) -> pveauth_result {
    guard(|| {
        let login = output(login, "login", std::ptr::null_mut())?;
        // SAFETY: the header's rules for pointers.
        let (realm, redirect_url, options) =
            unsafe { (text(realm, "realm")?, text(redirect_url, "redirect_url")?, read_options(options)?) };
        let store = required(db, "db")?.0.store();
        let errand = Errand::OpenIdLogin { realm: realm.into(), redirect_url: redirect_url.into() };
        let (errand, begun) =
            BrowserErrand::begin(store, &options, errand, &Secret::default(), &mut Callback::none())?;
        let (url, state) = (Text::new(begun.for_browser)?, Text::new(begun.state)?);
        let progress = Pending::new(Progress::Waiting(errand));
        *login = Box::into_raw(Box::new(pveauth_openid_login { url, state, progress }));
        Ok(())
    })
}

/// Where to send the browser. The string lives as long as `login`; NULL gives NULL.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_openid_login_url(login: Option<&pveauth_openid_login>) -> *const c_char {
    Text::pointer(login.map(|login| &login.url))
}

/// The `state` parameter that the browser will bring back. The string lives as long as `login`; NULL
/// gives NULL.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_openid_login_state(login: Option<&pveauth_openid_login>) -> *const c_char {
    Text::pointer(login.map(|login| &login.state))
}

/// Ends the login with `callback_url`, the address that the browser came back to or only its query. Checks
/// the ID token, applies `autocreate` and the groups claim, then checks the account and the login rule.
/// `log`, which may be NULL, gets only PVEAUTH_LOG messages. `user_id` is as for pveauth_db_login. After
/// PVEAUTH_ERR_RANGE, call again within 10 s with the same address and a larger buffer.
///
/// Blocks: for the provider and locks. Writes: new users, their groups, the log. Needs: a client.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_openid_login_finish(
    login: Option<&pveauth_openid_login>,
    callback_url: *const c_char,
    log: pveauth_conversation,
    context: *mut c_void,
    user_id: *mut c_char,
    size: usize,
) -> pveauth_result {
    guard(|| {
        // SAFETY: the header's rules for pointers.
        let (out, callback) =
            unsafe { (Buffer::optional(user_id, size, "user_id")?, text(callback_url, "callback_url")?) };
        let progress = &required(login, "login")?.progress;
        let (id, since) = match progress.take()? {
            Progress::Waiting(errand) => {
                (errand.finish(callback, &mut Callback::new(log, context))?, Instant::now())
            }
            Progress::Undelivered { callback: first, user_id, since }
                if first.matches(callback.as_bytes()) && since.elapsed() < limits::OPENID_REDELIVERY =>
            {
                (user_id, since)
            }
            Progress::Undelivered { .. } => return Err(spent()),
        };
        out.map_or(Ok(()), |mut out| out.put_text(&id).map(drop)).inspect_err(|_| {
            progress.put_back(Progress::Undelivered { callback: Secret::new(callback), user_id: id, since })
        })
    })
}

/// Frees a login, finished or not. NULL is accepted.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_openid_login_free(login: Option<Box<pveauth_openid_login>>) {
    release(login);
}

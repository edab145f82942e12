//! The boundary with libpam: the items of a handle, and the calls that pam-bindings lacks.
#![allow(unsafe_code)]

use std::any::TypeId;
use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};

use libpveauth::Secret;

use pam::constants::PamResultCode;
use pam::items::{AuthTok, ItemType, RHost, Service, Tty, User};
use pam::module::PamHandle;

// The unwinder is linked in, so that no login pays for loading libgcc_s.
#[cfg(target_env = "gnu")]
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle")]
unsafe extern "C" {}

#[link(name = "pam")]
unsafe extern "C" {
    fn pam_get_authtok(
        pamh: *mut PamHandle,
        item: c_int,
        token: *mut *const c_char,
        prompt: *const c_char,
    ) -> c_int;
    fn pam_set_item(pamh: *mut PamHandle, item: c_int, value: *const c_void) -> c_int;
    fn pam_getenv(pamh: *const PamHandle, name: *const c_char) -> *const c_char;
    fn pam_putenv(pamh: *mut PamHandle, name_value: *const c_char) -> c_int;
    fn pam_fail_delay(pamh: *mut PamHandle, microseconds: c_uint) -> c_int;
}

pub(crate) fn service(pamh: &PamHandle) -> String {
    let service = pamh.get_item::<Service<'_>>().ok().flatten();
    service.map(|name| name.0.to_string_lossy().into_owned()).unwrap_or_default()
}

pub(crate) fn user(pamh: &PamHandle) -> Option<String> {
    Some(pamh.get_item::<User<'_>>().ok()??.0.to_str().ok()?.to_owned())
}

pub(crate) fn terminal(pamh: &PamHandle) -> String {
    let terminal = pamh.get_item::<Tty<'_>>().ok().flatten();
    terminal.map(|name| name.0.to_string_lossy().into_owned()).unwrap_or_default()
}

pub(crate) fn remote_host(pamh: &PamHandle) -> String {
    let host = pamh.get_item::<RHost<'_>>().ok().flatten();
    host.map(|host| host.0.to_string_lossy().into_owned()).unwrap_or_default()
}

/// The token that an earlier module got, or else a prompt for it. libpam itself reads `use_first_pass`
/// and `use_authtok` from our arguments, and asks twice for a new password.
pub(crate) fn token(pamh: &mut PamHandle, item: ItemType, prompt: Option<&CStr>) -> Option<Secret> {
    let mut token = std::ptr::null();
    // SAFETY: the handle is live and the prompt is null or a string. On success `token` is a string that
    // libpam owns until the item changes, which is after the copy.
    unsafe {
        let status =
            pam_get_authtok(pamh, item as c_int, &mut token, prompt.map_or(std::ptr::null(), CStr::as_ptr));
        let found = status == PamResultCode::PAM_SUCCESS as c_int && !token.is_null();
        found.then(|| Secret::new(CStr::from_ptr(token).to_bytes()))
    }
}

/// Keeps later modules from asking for a password, by leaving them one that nobody has.
pub(crate) fn leave_no_password_to_ask_for(pamh: &mut PamHandle) {
    if matches!(pamh.get_item::<AuthTok<'_>>(), Ok(None)) {
        // SAFETY: the handle is live, and libpam copies the string.
        unsafe { pam_set_item(pamh, ItemType::AuthTok as c_int, c"\x08\n\r\x7frefused".as_ptr().cast()) };
    }
}

/// A variable of PAM's own environment, which the caller of su cannot set.
pub(crate) fn variable(pamh: &PamHandle, name: &CStr) -> Option<String> {
    // SAFETY: the handle is live. The result is null or a string that stays until the variable changes.
    unsafe {
        let value = pam_getenv(pamh, name.as_ptr());
        (!value.is_null()).then(|| CStr::from_ptr(value).to_string_lossy().into_owned())
    }
}

pub(crate) fn has_data(pamh: &PamHandle, key: &str) -> bool {
    // SAFETY: a `()` is never read, whatever was stored under the key.
    unsafe { pamh.get_data::<()>(key).is_ok() }
}

pub(crate) fn export(pamh: &mut PamHandle, name: &str, value: &str) -> bool {
    CString::new(format!("{name}={value}")).is_ok_and(|pair| {
        // SAFETY: the handle is live, and libpam copies the string.
        unsafe { pam_putenv(pamh, pair.as_ptr()) == PamResultCode::PAM_SUCCESS as c_int }
    })
}

pub(crate) fn unset(pamh: &mut PamHandle, name: &CStr) {
    // libpam logs an error for a variable that it does not have.
    if variable(pamh, name).is_some() {
        // SAFETY: the handle is live, and libpam only reads the string.
        unsafe { pam_putenv(pamh, name.as_ptr()) };
    }
}

/// Asks libpam to wait about this long if the stack fails.
pub(crate) fn delay_failure(pamh: &mut PamHandle, microseconds: c_uint) {
    // SAFETY: the handle is live.
    unsafe { pam_fail_delay(pamh, microseconds) };
}

/// The address tells this loaded copy of the module from any other, whose type may be laid out otherwise.
fn key_of<T: 'static>() -> String {
    static THIS_COPY: u8 = 0;
    format!("pam_pve {:?} {:p}", TypeId::of::<T>(), &THIS_COPY)
}

/// Keeps one value of each type for a later hook. libpam drops it when the transaction ends.
pub(crate) fn keep<T: 'static>(pamh: &mut PamHandle, value: T) {
    let _ = pamh.set_data(&key_of::<T>(), Box::new(Cell::new(Some(value))));
}

pub(crate) fn take<T: 'static>(pamh: &PamHandle) -> Option<T> {
    // SAFETY: only `keep` stores anything under this key, and it stores this type.
    unsafe { pamh.get_data::<Cell<Option<T>>>(&key_of::<T>()) }.ok()?.take()
}

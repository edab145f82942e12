//! The system's crypt(3), with which Proxmox makes and checks hashes.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_void};

use zeroize::Zeroizing;

use crate::Secret;

/// More than `struct crypt_data` needs in libxcrypt (32 KiB) and in older glibc (128 KiB and a little).
const WORK_AREA_WORDS: usize = (132 << 10) / size_of::<u128>();

#[link(name = "crypt")]
unsafe extern "C" {
    fn crypt_r(phrase: *const c_char, setting: *const c_char, data: *mut c_void) -> *mut c_char;
}

/// The hash of `password` under `setting`, which may be a whole hash. `None` if crypt(3) refuses either.
pub(super) fn crypt(password: &[u8], setting: &[u8]) -> Option<Secret> {
    let [password, setting] = [password, setting].map(|bytes| Secret::new([bytes, b"\0"].concat()));
    let password = CStr::from_bytes_with_nul(password.bytes()).ok()?;
    let setting = CStr::from_bytes_with_nul(setting.bytes()).ok()?;
    let mut work_area = Zeroizing::new(vec![0_u128; WORK_AREA_WORDS]);
    // SAFETY: both strings end in NUL, and the work area is zeroed, aligned and large enough. The result
    // is null or a string in the work area, which outlives the copy made here.
    let hash = unsafe {
        let hash = crypt_r(password.as_ptr(), setting.as_ptr(), work_area.as_mut_ptr().cast());
        (!hash.is_null()).then(|| Secret::new(CStr::from_ptr(hash).to_bytes()))
    };
    hash.filter(|hash| !hash.is_empty() && !hash.bytes().starts_with(b"*"))
}

//! Pointers in and out, and the guard that keeps a panic from reaching C.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::panic::{self, AssertUnwindSafe};

use crate::result::{
    Failure, PVEAUTH_ERR_INTERNAL, PVEAUTH_ERR_NOT_UTF8, PVEAUTH_ERR_NULL, PVEAUTH_ERR_RANGE, PVEAUTH_OK,
    pveauth_result,
};

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

#[inline]
pub(crate) fn guard(call: impl FnOnce() -> Outcome) -> pveauth_result {
    libpveauth::silence_panics();
    match panic::catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(())) => PVEAUTH_OK,
        Ok(Err(failure)) => failure.report(),
        Err(_) => Failure::new(PVEAUTH_ERR_INTERNAL, "a panic was caught").report(),
    }
}

/// What every `_free` call does.
pub(crate) fn release<T>(handle: Option<Box<T>>) {
    guard(|| {
        drop(handle);
        Ok(())
    });
}

#[cold]
fn null(name: &str) -> Failure {
    Failure::new(PVEAUTH_ERR_NULL, format!("{name} is NULL"))
}

fn too_small() -> Failure {
    Failure::new(PVEAUTH_ERR_RANGE, "the buffer is too small")
}

/// A string argument that may be null. `pointer` must be null or a string that outlives the call.
pub(crate) unsafe fn optional_text<'a>(pointer: *const c_char, name: &str) -> Outcome<Option<&'a str>> {
    // SAFETY: the caller's promise.
    let text = (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) }.to_str());
    text.transpose().map_err(|_| Failure::new(PVEAUTH_ERR_NOT_UTF8, format!("{name} is not UTF-8")))
}

/// As [`optional_text`], but null is an error.
pub(crate) unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Outcome<&'a str> {
    // SAFETY: the caller's promise.
    unsafe { optional_text(pointer, name) }?.ok_or_else(|| null(name))
}

/// A handle or callback argument. References in `Option` have the layout of pointers that may be null.
pub(crate) fn required<T>(argument: Option<T>, name: &str) -> Outcome<T> {
    argument.ok_or_else(|| null(name))
}

/// An output argument, set at once to the value that it must have on any error.
pub(crate) fn output<'a, T>(
    place: Option<&'a mut MaybeUninit<T>>,
    name: &str,
    on_error: T,
) -> Outcome<&'a mut T> {
    Ok(required(place, name)?.write(on_error))
}

/// The caller's buffer, filled from the front.
pub(crate) struct Buffer<'a>(&'a mut [MaybeUninit<u8>]);

impl Buffer<'_> {
    /// Leaves the empty string in it. `start` must be null or point to `size` bytes that are ours for the call.
    pub(crate) unsafe fn new(start: *mut c_char, size: usize, name: &str) -> Outcome<Self> {
        if start.is_null() {
            return Err(null(name));
        }
        // SAFETY: the caller's promise; the bytes are only ever written.
        let bytes = unsafe {
            std::slice::from_raw_parts_mut(start.cast::<MaybeUninit<u8>>(), size.min(isize::MAX as usize))
        };
        if let Some(first) = bytes.first_mut() {
            first.write(0);
        }
        Ok(Self(bytes))
    }

    /// As [`Self::new`], for an output that the caller may decline with null and size 0.
    pub(crate) unsafe fn optional(start: *mut c_char, size: usize, name: &str) -> Outcome<Option<Self>> {
        // SAFETY: the caller's promise.
        (!start.is_null() || size != 0).then(|| unsafe { Self::new(start, size, name) }).transpose()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// For a call that must know before it spends anything.
    pub(crate) fn check_holds(&self, text: &str) -> Outcome {
        if text.len() < self.len() { Ok(()) } else { Err(too_small()) }
    }

    fn put(&mut self, align: usize, pieces: &[&[u8]]) -> Outcome<*const u8> {
        let padding = self.0.as_ptr().addr().wrapping_neg() % align;
        let len = padding + pieces.iter().map(|piece| piece.len()).sum::<usize>();
        let (taken, rest) = std::mem::take(&mut self.0).split_at_mut_checked(len).ok_or_else(too_small)?;
        self.0 = rest;
        let taken = &mut taken[padding..];
        for (place, &byte) in taken.iter_mut().zip(pieces.iter().copied().flatten()) {
            place.write(byte);
        }
        Ok(taken.as_ptr().cast())
    }

    pub(crate) fn put_text(&mut self, text: &str) -> Outcome<*const c_char> {
        self.put(1, &[text.as_bytes(), b"\0"]).map(<*const u8>::cast)
    }

    /// The strings, and an array of pointers to them that ends in null. Returns the array and its length.
    pub(crate) fn put_list<T: AsRef<str>>(
        &mut self,
        items: impl IntoIterator<Item = T>,
    ) -> Outcome<(*const *const c_char, usize)> {
        let mut addresses = Vec::new();
        for item in items {
            addresses.push(self.put_text(item.as_ref())?.expose_provenance().to_ne_bytes());
        }
        let array =
            self.put(align_of::<*const c_char>(), &[addresses.as_flattened(), &0_usize.to_ne_bytes()])?;
        Ok((array.cast(), addresses.len()))
    }
}

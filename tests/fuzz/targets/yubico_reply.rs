#![no_main]

#[allow(dead_code)]
#[path = "../../../helper/src/yubico/reply.rs"]
mod reply;

use libpveauth::{Secret, Verdict};

libfuzzer_sys::fuzz_target!(|body: &str| {
    assert_ne!(reply::judge(body, &Secret::new("the realm's key"), "otp", "nonce"), Ok(Verdict::Accepted));
});

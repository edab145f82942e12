#![no_main]

use libpveauth::factors::security_key::{Answer, Challenge};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _ = (Answer::from_paste(text, &Challenge::new(0).unwrap()), Answer::from_browser(text));
});

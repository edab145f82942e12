//! Yubico's validation protocol, version 2.0.

mod reply;

use data_encoding::HEXLOWER;
use libpveauth::factors::yubico::Validate;
use libpveauth::{Error, Result, Secret, Verdict};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use self::reply::{Pairs, join, judge, sign};
use crate::http;
use crate::job::{Handler, handler};

pub const JOBS: &[Handler] = &[handler!(Validate, validate)];

const NONCE_BYTES: usize = 20;

fn validate(job: Validate) -> Result<Verdict> {
    let otp = job.otp.text().unwrap_or_default();
    let nonce = HEXLOWER.encode(Secret::random(NONCE_BYTES)?.bytes());
    let id = utf8_percent_encode(&job.id, NON_ALPHANUMERIC).to_string();
    let query = join(&Pairs::from([("id", id.as_str()), ("nonce", &nonce), ("otp", otp)]));
    let signature = sign(&job.key, &query)?;
    let separator = if job.url.contains('?') { '&' } else { '?' };
    let url =
        format!("{}{separator}{query}&h={}", job.url, utf8_percent_encode(&signature, NON_ALPHANUMERIC));

    let reply = http::Client::new(None)?.get(&url)?;
    if reply.status() != 200 {
        return Err(Error::unreachable(format_args!("HTTP status {}", reply.status())));
    }
    let body = str::from_utf8(reply.body()).map_err(|_| Error::unreachable("the reply is not UTF-8"))?;
    judge(body, &job.key, otp, &nonce)
}

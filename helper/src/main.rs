//! `pveauth-helper JOB`: does one job for libpveauth, which starts it and reads its answer.
//!
//! It has no privileges of its own and is not meant to be run by hand.

mod confine;
mod directory;
mod host_account;
mod http;
mod job;
mod openid;
mod resolve;
mod security_key;
mod ticket;
mod tls;
mod tls_files;
mod yubico;

use std::process::ExitCode;

fn main() -> ExitCode {
    let name = std::env::args_os().nth(1).unwrap_or_default();
    let families =
        [directory::JOBS, host_account::JOBS, openid::JOBS, security_key::JOBS, ticket::JOBS, yubico::JOBS];
    match families.into_iter().flatten().find(|handler| name == handler.name) {
        Some(handler) => (handler.serve)(),
        None => {
            eprintln!("pveauth-helper: unknown job; this program is started by pveauth itself");
            ExitCode::FAILURE
        }
    }
}

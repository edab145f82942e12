//! `pveauth-helper JOB`: does one job for libpveauth, which starts it and reads its answer.
//!
//! It has no privileges of its own and is not meant to be run by hand.

mod confine;
mod directory;
mod host_account;
mod http;
mod job;
mod openid;
mod pveproxy;
mod resolve;
mod security_key;
mod ticket;
mod timed_socket;
mod tls;
mod tls_files;
mod yubico;

use std::process::ExitCode;

use libpveauth::factors::security_key::jobs::{CheckAssertion, CheckRegistration};
use libpveauth::factors::yubico as otp;
use libpveauth::helper::Job;
use libpveauth::internal::guests::job::Start;
use libpveauth::realms::directory::job as ldap;
use libpveauth::realms::host_account::{CheckPassword, SetPassword};
use libpveauth::realms::openid::jobs as oidc;
use libpveauth::tickets::Sign;

use crate::directory::{account_status, login, once, search};
use crate::job::{Needs, serve};
use crate::openid::{browser, device};
use crate::tls_files::{for_provider, for_server, for_url};

fn main() -> ExitCode {
    match std::env::args_os().nth(1).unwrap_or_default().to_str().unwrap_or_default() {
        ldap::KEPT => directory::kept::serve(),
        ldap::Login::NAME => serve(|job| once(login::check, job), |job| for_server(&job.server)),
        ldap::Probe::NAME => {
            serve(|job: ldap::Probe| login::probe(job).map(drop), |job| for_server(&job.server))
        }
        ldap::Inspect::NAME => serve(|ldap::Inspect(job)| login::probe(job), |job| for_server(&job.0.server)),
        ldap::Search::NAME => serve(search::run, |job| for_server(&job.server)),
        ldap::CheckAccount::NAME => {
            serve(|job| once(account_status::check, job), |job| for_server(&job.server))
        }
        ldap::ReadAttribute::NAME => {
            serve(|job| once(account_status::attribute, job), |job| for_server(&job.account.server))
        }
        oidc::Probe::NAME => serve(device::probe, |job| for_provider(&job.0)),
        oidc::StartDeviceFlow::NAME => serve(device::start, |job| for_provider(&job.0)),
        oidc::FinishDeviceFlow::NAME => serve(device::finish, |job| for_provider(&job.provider)),
        oidc::StartBrowserFlow::NAME => serve(browser::start, |job| for_provider(&job.provider)),
        oidc::FinishBrowserFlow::NAME => serve(browser::finish, |job| for_provider(&job.provider)),
        otp::Validate::NAME => serve(yubico::validate, |job| for_url(&job.url)),
        otp::Probe::NAME => serve(yubico::probe, |job| for_url(&job.0.url)),
        CheckAssertion::NAME => serve(security_key::check_assertion, |_| Needs::Nothing),
        CheckRegistration::NAME => serve(security_key::check_registration, |_| Needs::Nothing),
        Start::NAME => serve(pveproxy::serve, |_| Needs::Nothing),
        Sign::NAME => serve(ticket::sign, |_| Needs::Nothing),
        CheckPassword::NAME => serve(host_account::check, |_| Needs::Root),
        SetPassword::NAME => serve(host_account::set, |_| Needs::Root),
        _ => eprintln!("pveauth-helper: unknown job; this program is started by pveauth itself"),
    }
    ExitCode::FAILURE
}

//! The node service; and with `--child`, what stands in for it for one caller; and with `--command`,
//! what it starts for a user who runs `pveauth`.

use std::process::ExitCode;

use libpveauth::service;

fn main() -> ExitCode {
    if std::env::args_os().skip(1).eq([service::CHILD_ARGUMENT]) {
        return service::run_as_child().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    if std::env::args_os().skip(1).eq([service::COMMAND_ARGUMENT]) {
        return pveauth::run_for_user();
    }
    pveauth::run_service()
}

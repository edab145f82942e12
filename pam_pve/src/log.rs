//! Writes a line to the logs, in a form that nothing typed can forge.

use std::ffi::c_int;

use libpveauth::audit::{self, Kind, Line};
use libpveauth::{Store, limits};
use pam::module::PamHandle;

use crate::libpam;

/// For syslog alone.
pub fn line(pamh: &PamHandle, priority: c_int, event: &str, user: &str, text: &str) {
    write(pamh, None, priority, event, user, text);
}

/// With `cluster`, also for the cluster log.
pub fn write(
    pamh: &PamHandle,
    cluster: Option<(&Store, Kind)>,
    priority: c_int,
    event: &str,
    user: &str,
    text: &str,
) {
    let is_admitted = matches!(cluster, Some((_, Kind::Login | Kind::Change)));
    let (user, text) = if is_admitted { (user, text) } else { audit::without_secret_name(user, text) };
    let line = Line { event, service: &libpam::service(pamh), host: &libpam::remote_host(pamh), user, text };
    libpam::syslog(pamh, priority, &line.format(limits::PAM_LOG_TEXT_BYTES));
    if let Some((store, kind)) = cluster {
        audit::to_cluster_log(store, kind, &line);
    }
}

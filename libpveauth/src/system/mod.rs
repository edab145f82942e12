//! The host: its files, its processes, and starting a program. Each of these has one reader here.

pub(crate) mod authorized_keys;
pub(crate) mod cron;
pub(crate) mod disks;
pub(crate) mod files;
pub(crate) mod gateway_locks;
pub(crate) mod groups;
pub(crate) mod includes;
pub mod inherited;
pub(crate) mod lingering;
pub(crate) mod locate;
pub(crate) mod mounts;
pub(crate) mod name_cache;
pub(crate) mod ownership;
pub(crate) mod passwd;
pub(crate) mod processes;
pub(crate) mod programs;
pub(crate) mod session;
pub(crate) mod shells;
pub mod spawn;
pub(crate) mod sshd_config;
pub(crate) mod sshd_listener;
pub(crate) mod sshd_settings;
pub(crate) mod sudo_listing;
pub(crate) mod sudoers;
pub mod trust;

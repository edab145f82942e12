//! Every size, count and deadline that bounds input or waiting. The pace of a polling loop stays with that loop.
//!
//! Input past a limit is refused, with an error that names the limit; text for a log or a message is cut. The NSS
//! module must not depend on this crate, so the snapshot's limit is [`pveauth_snapshot::MAX_BYTES`].

use std::ops::RangeInclusive;
use std::time::Duration;

pub use crate::compat::{CLUSTER_LOG_CHARACTERS, SYSLOG_CHARACTERS};

// Files

pub const FILE_BYTES: usize = 16 << 20;
/// The cluster file system stores no larger file.
pub const CLUSTER_FILE_BYTES: usize = 1 << 20;
/// The ACL entries, one by one. A node on commit ddc3c93 refuses every login if user.cfg stands for more.
pub const ACL_BYTES: usize = 64 << 20;
/// From a NUL to the end of a name that holds it: far less than the smallest block that a disk can lose.
pub const NAME_AFTER_NUL_BYTES: usize = 256;
/// Warnings that are kept from one reading of user.cfg, and of pveauth.cfg.
pub const USER_CFG_WARNINGS: usize = 100;
pub const SETTINGS_WARNINGS: usize = 10;
/// Of files that include each other, in the settings of PAM, sshd and sudo.
pub(crate) const INCLUDE_DEPTH: usize = 8;

// Names and values

/// libxcrypt's own limit; hashing time grows with the square of the length.
pub const PASSWORD_BYTES: usize = 511;
/// Proxmox's rule, as are the lengths of ids and of a user's fields.
pub const NEW_PASSWORD_CHARACTERS: RangeInclusive<usize> = 8..=64;
pub const USER_ID_CHARACTERS: usize = 64;
pub const REALM_NAME_BYTES: usize = 32;
pub const PERSONAL_NAME_CHARACTERS: usize = 1024;
pub const COMMENT_CHARACTERS: usize = 2048;
pub const EMAIL_CHARACTERS: usize = 254;
pub const OLD_STYLE_KEYS_CHARACTERS: usize = 4096;
/// The description of a second factor, or the comment of an SSH key.
pub const DESCRIPTION_CHARACTERS: usize = 255;
/// Anyone may add tokens of their own, and all users share one user.cfg of 1 MiB.
pub const TOKENS_OF_USER_BYTES: usize = 8 << 10;
pub const PATH_BYTES: usize = 4096;
pub const CHECK_TREE_BYTES: usize = 64 << 10;
pub const CHECK_TREE_DEPTH: usize = 32;
pub const SSH_KEYS_PER_USER: usize = 32;
/// A file of SSH keys, or as many on standard input.
pub const SSH_KEY_INPUT_BYTES: usize = 128 << 10;
/// The options in front of one SSH key.
pub const SSH_KEY_OPTIONS_BYTES: usize = 4096;

// Answers to prompts

/// A line of the command's input, with room for a pasted security-key answer.
pub const INPUT_LINE_BYTES: usize = 64 << 10;
/// For a second line from a pipe that is left open.
pub const FURTHER_LINE_WAIT_MS: u16 = 1000;
/// The buffer that a C program's callback fills.
pub const C_ANSWER_BYTES: usize = 4096;
pub const BROWSER_ANSWER_BYTES: usize = 64 << 10;
/// Room for a "yes". sshd passes on only the length of what is typed for a name that it does not know.
pub const CONSENT_BYTES: usize = 3;
/// For the code that confirms a new factor at a terminal.
pub const ENROLMENT_TRIES: usize = 3;
/// For how long an invitation works, unless `--valid` says otherwise.
pub const INVITATION: Duration = Duration::from_secs(48 * 3600);
/// For a person's answer to a prompt.
pub const ANSWER_WAIT: Duration = Duration::from_secs(3600);
/// From the first prompt of the login that confirms a change, to that change. Debian's sudo allows as long.
pub const CONFIRMATION_MINUTES: i64 = 15;
/// After a wrong password or code, as pam_unix asks for.
pub const FAILURE_DELAY: Duration = Duration::from_secs(2);

// Second factors

pub const FACTORS_PER_USER: usize = 32;
pub const TOTP_ISSUER_CHARACTERS: usize = 64;
pub const TOTP_ACCOUNT_CHARACTERS: usize = 128;
/// Of a new key. `oathkeygen` makes the shortest.
pub const TOTP_SECRET_BYTES: RangeInclusive<usize> = 10..=128;
pub const TOTP_PERIOD_SECONDS: RangeInclusive<u64> = 10..=3600;
/// A marker outlasts its code by this much, for nodes whose clocks are behind.
pub const USED_CODE_SLACK_SECONDS: u64 = 300;
/// For which an unlock lifts another node's record of a code from the future.
pub(crate) const UNLOCK_LIFTS_SECONDS: u64 = 86_400;
/// The keys of each kind whose last use a node remembers for one user. Some may be deleted ones.
pub(crate) const RECORDED_KEYS: usize = 2 * FACTORS_PER_USER;
pub const YUBICO_OTP_BYTES: RangeInclusive<usize> = 32..=48;
pub const CREDENTIAL_ID_BYTES: RangeInclusive<usize> = 16..=1023;
/// For a security key's answer.
pub const CHALLENGE_SECONDS: i64 = 120;
/// The last TOTP codes of a user that a node knows again, so that repeating one is no failure.
pub(crate) const KNOWN_CODES: usize = 32;
pub const TOTP_FAILURES_TO_LOCK: u32 = 8;
/// Of any kind. They lock all of a user's factors, for the time below.
pub const FAILURES_TO_LOCK: u32 = 100;
pub const FACTOR_LOCK_SECONDS: i64 = 3600;
/// Keys and sessions, for each user on each node. The oldest is forgotten first.
pub const REMEMBERED_FACTORS: usize = 128;
pub const REMEMBER_FACTOR: Duration = Duration::from_secs(30 * 86_400);

// Tickets

pub const TICKET_BYTES: usize = 8 << 10;
pub const TICKET_SECONDS: i64 = 7200;
/// Proxmox replaces its key after this time.
pub const TICKET_KEY_SECONDS: i64 = 86_400;
/// For the clocks of other nodes.
pub const TICKET_GRACE_SECONDS: i64 = 300;

// The helper and the network

/// One reply of the helper: enough for the largest directory whose users fit in user.cfg.
pub const HELPER_REPLY_BYTES: u64 = 256 << 20;
pub const NETWORK_STEP: Duration = Duration::from_secs(5);
/// All network steps of one job for a login, but for a directory's.
pub const NETWORK_LOGIN: Duration = Duration::from_secs(20);
/// For a server's name: enough for glibc to get past two dead name servers.
pub const NAME_LOOKUP: Duration = Duration::from_secs(15);
/// Of one host: as many as ureq has room for.
pub const HTTP_ADDRESSES: usize = 16;
pub const HTTP_REPLY_BYTES: usize = 1 << 20;
/// The tries of one request, and how many of those may run into their deadline.
pub const HTTP_TRIES: u32 = 3;
pub const HTTP_UNANSWERED_TRIES: u32 = 2;
pub const HTTP_REDIRECTS: usize = 5;

// OpenID Connect

/// The id or the key of a realm's terminal client.
pub const CLIENT_VALUE_BYTES: usize = 1024;
/// Users often set their own names, and all of them share one user.cfg of 1 MiB.
pub const OPENID_FIELD_BYTES: usize = 254;
/// How far the provider's clock may be ahead of ours.
pub const OPENID_CLOCK_SKEW: Duration = Duration::from_secs(300);
/// Of a device code, if the provider names no lifetime.
pub const DEVICE_CODE_LIFETIME: Duration = Duration::from_secs(600);
/// Someone who approved in time but pressed Enter late still gets one poll.
pub const SHORTEST_DEVICE_WAIT: Duration = Duration::from_secs(2);
/// The longest that a flow waits for a person.
pub const BROWSER_FLOW: Duration = Duration::from_secs(600);
/// For a second call with a larger buffer. The account is not checked again, so that call must follow at once.
pub const OPENID_REDELIVERY: Duration = Duration::from_secs(10);

// LDAP and Active Directory

/// The default of `directory-connect-timeout`, and Proxmox's own limit.
pub const DIRECTORY_CONNECT: Duration = Duration::from_secs(10);
/// The default of `directory-answer-timeout`. A bind may wait for a person's phone.
pub const DIRECTORY_ANSWER: Duration = Duration::from_secs(60);
/// The most that either can be set to.
pub const DIRECTORY_TIMEOUT: Duration = Duration::from_secs(600);
/// A server that calls itself busy as soon as this has not tried the password.
pub const DIRECTORY_DECLINE: Duration = Duration::from_secs(2);
/// The helper gives up sooner than its caller, because it knows which step was late.
pub const DIRECTORY_REPORT: Duration = Duration::from_secs(2);
pub const DIRECTORY_UNBIND: Duration = Duration::from_millis(100);
/// A kept connection counts as dropped if a request takes this much more than twice its slowest search.
pub const KEPT_CONNECTION_WAIT: Duration = Duration::from_millis(500);
/// After this long without a job, a kept helper ends: sooner than Active Directory drops its connections.
pub(crate) const HELPER_REST: Duration = Duration::from_secs(600);
/// Those that logins at the same time have started beside a server's first, in all realms together.
pub(crate) const SPARE_HELPERS: usize = 4;
pub(crate) const SPARE_HELPER_REST: Duration = Duration::from_secs(5);
/// So that a server's certificate, its address and the `bind_dn` are checked again.
pub(crate) const HELPER_LIFE: Duration = Duration::from_secs(3600);
/// Of the [`WAITING_SSH_LOGINS`]: those of one realm, those that one server has not answered, and one user's binds.
pub(crate) const SSH_LOGINS_OF_REALM: usize = 4;
pub(crate) const UNANSWERED_SSH_LOGINS: usize = 3;
pub(crate) const SSH_BINDS_OF_USER: usize = 2;
/// Between two tries of a server that does not answer, and what a login waits of a try, if the last one hung.
pub(crate) const LOST_SERVER_PAUSE: Duration = Duration::from_secs(5);
pub(crate) const LOST_SERVER_WAIT: Duration = Duration::from_secs(2);
/// Entries that bear one user's name.
pub const DIRECTORY_NAMESAKES: usize = 100;
/// The other users who are searched for, before one who is not found counts as gone.
pub(crate) const DIRECTORY_WITNESSES: usize = 50;
/// Between the service's questions about the users who have processes.
pub(crate) const LEAVER_LOOK: Duration = Duration::from_secs(120);
/// After a refused `bind_dn`, for the searches that no login depends on.
pub(crate) const REFUSED_READER_REST: Duration = Duration::from_secs(1800);
/// Those of one user that can be refused during a login, without costing that login's password its grace.
pub(crate) const GRACE_WRONG_PASSWORDS: usize = 64;
/// For the hash of a password that was accepted just before an outage.
pub(crate) const GRACE_HASH_WAIT: Duration = Duration::from_secs(20);
pub const DIRECTORY_MEMORY_BYTES: u64 = 1 << 30;
/// Deeper than the longest filter that Proxmox stores can be.
pub const FILTER_DEPTH: usize = 700;
/// More than user.cfg can hold.
pub const SYNC_ENTRIES: usize = 500_000;
/// OpenLDAP's default size limit, and half of Active Directory's.
pub const SYNC_PAGE_ENTRIES: i32 = 500;
/// One entry must not be able to push user.cfg over its size limit.
pub const SYNC_VALUE_BYTES: usize = 4096;
pub const SYNC_TIME: Duration = Duration::from_secs(15 * 60);
/// How long before it `doctor` warns of an expiry.
pub const EXPIRY_NOTICE_SECONDS: i64 = 14 * 86_400;
/// Of each kind. A whole class of students may expire at once.
pub const EXPIRIES_LISTED: usize = 20;
/// The users of a realm whom `doctor` looks up.
pub const DOCTOR_DIRECTORY_USERS: usize = 10;

// Reading the cluster's files

/// One read of the cluster's files. A write may take this much longer than Corosync needs to form anew.
pub const CLUSTER_STEP: Duration = Duration::from_secs(5);
/// The least and the most that a write is waited for: enough for three nodes, and within [`LOCK_TENURE`].
pub(crate) const SHORTEST_WRITE_WAIT: Duration = Duration::from_secs(13);
pub(crate) const LONGEST_WRITE_WAIT: Duration = Duration::from_secs(55);
/// A call on the mount that takes longer is held up by the cluster.
pub(crate) const STANDSTILL: Duration = Duration::from_secs(1);
/// The ssh logins that may wait for writes that stand still, or for directories: half of what sshd admits before it drops others.
pub(crate) const WAITING_SSH_LOGINS: usize = 5;
/// Between the service's questions to Corosync, and the age at which any other program of root's asks again.
pub(crate) const REPLICATION_LOOK: Duration = Duration::from_secs(5);
pub(crate) const REPLICATION_LOOK_HOLDS: Duration = Duration::from_secs(20);
/// For Corosync's answer, where a login may be waiting for it.
pub(crate) const COROSYNC_WAIT: Duration = Duration::from_secs(1);
/// Before a read of files that keep changing is given up.
pub const FEWEST_READ_ATTEMPTS: u32 = 20;
/// For a missing file, while some file is being renamed. The longest gap that was measured in a rename is 20 ms.
pub const WAIT_FOR_ANY_RENAME: Duration = Duration::from_millis(100);
/// For one that this node has seen before.
pub const WAIT_FOR_SEEN_FILE: Duration = Duration::from_secs(1);
/// For one that seems to be in the middle of its own rename.
pub const WAIT_FOR_OWN_RENAME: Duration = Duration::from_secs(2);
/// For a file that looks half written.
pub const WAIT_FOR_WRITER: Duration = Duration::from_millis(200);
/// A file of ours has no counter. Once it is proven absent, it stays so while reads this close together miss it.
pub const ABSENCE_HOLDS: Duration = Duration::from_secs(1);
/// An ordinary directory that blocks a read for this long counts as hung.
pub const HANG_PROBE: Duration = Duration::from_secs(3);
/// For the cluster file system or the service, if it was found hung within the time below.
pub const WAIT_AFTER_HANG: Duration = Duration::from_millis(300);
pub const HANG_REMEMBERED_SECONDS: u64 = 30;
/// Root's workers that may be in a read at once, and as many in a write.
pub const BUSY_WORKERS: usize = 3;
pub const IDLE_WORKERS: usize = 2;
/// The age at which a handle compares its view with the files.
pub const VIEW_LOOK_AGAIN_MS: u64 = 400;
/// The age at which a view is no longer used: under the promised second, with room for the coarse clock's steps.
pub const VIEW_TOO_OLD_MS: u64 = 900;

// Locks

/// For any one holder of a lock.
pub const LOCK_WAIT: Duration = Duration::from_secs(10);
/// The same for a login that can do without the lock.
pub const BRIEF_LOCK_WAIT: Duration = Duration::from_secs(2);
/// While the queue moves, a wait can last this many times its patience.
pub const LOCK_WAIT_EXTENSIONS: u32 = 3;
/// The head of a queue that stands still for this long may have been stopped, so the others try too.
pub const LOCK_QUEUE_STANDSTILL: Duration = Duration::from_millis(500);
/// The longest that a lock is left free for Proxmox and other nodes.
pub const LOCK_COURTESY: Duration = Duration::from_millis(100);
/// After a turn for TOTP logins, the service leaves the lock free this many times as long, up to the time below.
pub(crate) const LOCK_REST_FACTOR: u32 = 3;
pub(crate) const LONGEST_LOCK_REST: Duration = Duration::from_secs(1);
/// For which codes are checked under the lock, before their one write.
pub(crate) const SHARED_TURN: Duration = Duration::from_millis(500);
/// Proxmox's own limit for work under a lock.
pub const LOCK_TENURE: Duration = Duration::from_secs(60);
/// After this time anybody may take a lock over.
pub const LOCK_EXPIRY: Duration = Duration::from_secs(120);
/// For removing the markers of old codes. The rest is left to the next minute's first login.
pub const USED_CODE_SWEEP: Duration = Duration::from_secs(1);

// Disks

/// With less room, a disk counts as full.
pub(crate) const LEAST_FREE_BYTES: u64 = 64 << 10;
/// The same for shared memory, where each connection to the cluster file system needs three buffers of 1 MiB.
pub(crate) const LEAST_FREE_SHARED_BYTES: u64 = 4 << 20;
/// For which a node keeps the records of a user who no longer exists, after their last change.
pub(crate) const RECORDS_OF_DELETED_USER: Duration = Duration::from_secs(86_400);

// Accounts and sessions

/// The host's files, such as sudoers, that are searched for a name that was made again.
pub const GRANTING_FILES: usize = 4096;
/// About as many bare ids as the id file has room for.
pub const RECOVERED_ID_GAPS: usize = 80_000;
/// Of users, each with its own time in the id file. Earlier ones share one time.
pub const LISTED_DELETIONS: usize = 200;
/// Longer than systemd waits for a unit to stop and to start.
pub const HOST_PROGRAM: Duration = Duration::from_secs(300);
/// For all the questions to sudo that show who is root.
pub const SUDO_LISTINGS: Duration = Duration::from_secs(20);
/// Each takes some 10 ms, most of which is the start of sudo.
pub const SUDO_LISTINGS_AT_ONCE: usize = 4;
/// For nscd to drop one of its tables.
pub const NAME_CACHE: Duration = Duration::from_secs(5);
/// Keeps a command line far below the kernel's limit.
pub const IDS_PER_NSS_QUERY: usize = 10_000;
/// Between two refreshes. Other NSS sources, the host name and Proxmox's release change no watched file.
pub const REFRESH_REST_SECONDS: i64 = 60;
/// Between two looks for sessions to end.
pub const SESSION_LOOK: Duration = Duration::from_secs(1);
/// For processes that fork while they are being killed.
pub const KILL_SWEEPS: usize = 50;
/// How long `ids repair` lets a process end by itself, and how long it waits for one in all.
pub const WAIT_BEFORE_KILL: Duration = Duration::from_secs(2);
pub const WAIT_FOR_KILL: Duration = Duration::from_secs(30);
/// Levels of directories in which `ids repair` changes owners. Each takes a descriptor.
pub const TREE_DEPTH: usize = 500;
/// Processes that one message names.
pub const NAMED_PROCESSES: usize = 10;
/// Entries of a user's own home that `adopt` brings into the adopted one. Its record names each.
pub const GATHERED_ENTRIES: usize = 1000;
/// `ids restore --all` is for a recent accident.
pub const BULK_RESTORE_DAYS: i64 = 30;
/// Those that are searched for the sshd or login that leads a session.
pub const PROCESS_ANCESTORS: usize = 64;

// The node service

/// A message to the service, and its attachment.
pub const MESSAGE_BYTES: usize = 256 << 10;
/// For a caller's first message, the rest of any message, and the service's welcome.
pub const MESSAGE_WAIT: Duration = Duration::from_secs(2);
/// For pveauthd's next word in a login.
pub const TURN_WAIT: Duration = Duration::from_secs(120);
/// Between the signs of life that pveauthd gives while a helper works, each of which is such a word.
pub const SIGN_OF_LIFE: Duration = Duration::from_secs(1);
/// Root's connections to the service.
pub const SERVICE_CALLERS: usize = 512;
/// Those of all members of `pveauth-clients`, and of one of them; and how many of the latter may be logins.
pub const ALL_CLIENT_CALLERS: usize = 384;
pub const CLIENT_CALLERS: usize = 96;
pub const CLIENT_DIALOGUES: usize = 64;
/// The same for other accounts, whose commands count as logins.
pub const ALL_ACCOUNT_CALLERS: usize = 256;
pub const ACCOUNT_CALLERS: usize = 8;
pub const ACCOUNT_DIALOGUES: usize = 4;
/// The least time for which each of those counts, so that no account floods the log.
pub const ACCOUNT_PACE: Duration = Duration::from_millis(250);
/// For a place, while all of an account's are taken.
pub const BUSY_WAIT: Duration = Duration::from_secs(5);
pub const WAITING_THREADS: usize = 3;
/// Logins of one kind and one client that wait in the service for a browser. The oldest is forgotten first.
pub const CLIENT_BROWSER_FLOWS: usize = 1024;
/// How long after a user's whole login the same client may enrol a security key in their name.
pub const ENROLMENT_AFTER_LOGIN: Duration = Duration::from_secs(12 * 3600);

// Guest commands

/// The commands and consoles of all users at once, and of one. They take none of the places above.
pub const ALL_GUEST_COMMANDS: usize = 512;
pub const GUEST_COMMANDS: usize = 64;
/// For pveproxy to take a connection and show its certificate.
pub const API_CONNECT: Duration = Duration::from_secs(10);
/// For a whole call. pveproxy itself waits 30 s for pvedaemon or another node.
pub const API_ANSWER: Duration = Duration::from_secs(40);
pub const API_HEAD_BYTES: usize = 64 << 10;
pub const API_ANSWER_BYTES: usize = 32 << 20;
/// An answer above this size is large, and takes one of its user's few places while a helper holds it.
pub const API_LARGE_ANSWER_BYTES: usize = 256 << 10;
pub const API_LARGE_ANSWERS: usize = 4;
/// Between two tries for such a place.
pub const API_LARGE_ANSWER_LOOK: Duration = Duration::from_millis(100);
/// An answer passes through the service in pieces of this size.
pub const API_PIECE_BYTES: usize = 16 << 10;
/// Proxmox's words on a fault are cut to this.
pub const API_COMPLAINT_BYTES: usize = 16 << 10;
/// For which the service keeps a user's ticket: a quarter of its life.
pub const TICKET_REUSE_SECONDS: i64 = TICKET_SECONDS / 4;
/// The segments of a call's path and its parameters, together.
pub const API_CALL_PARTS: usize = 1024;
/// Between two checks that a console's user may still be here.
pub const CONSOLE_LOOK: Duration = Duration::from_secs(2);
/// The silence after which Proxmox is first asked whether the guest still runs, and the most between two questions.
pub const CONSOLE_GUEST_LOOK: RangeInclusive<Duration> = Duration::from_secs(3)..=Duration::from_secs(30);
/// Output that a console's user has yet to take. Past this it is dropped.
pub const CONSOLE_BACKLOG_BYTES: usize = 1 << 20;
/// For which a console stays open while the files cannot be read.
pub const CONSOLE_IN_DOUBT: Duration = Duration::from_secs(30);
/// The browser's own pace.
pub const CONSOLE_KEEP_ALIVE: Duration = Duration::from_secs(30);
/// The keys of one message: half of the largest frame that pveproxy takes.
pub const CONSOLE_INPUT_BYTES: usize = 64 << 10;
/// A frame of output.
pub const CONSOLE_FRAME_BYTES: usize = 1 << 20;
/// For an answer about a task that is being followed: enough for pveproxy to restart.
pub const TASK_SILENCE: Duration = Duration::from_secs(60);

// The logs

/// For room in the syslog daemon's queue.
pub const SYSLOG_WAIT: Duration = Duration::from_millis(200);
/// Of the text that follows the fields of a log line. A syslog daemon cuts a line by its bytes.
pub const SYSLOG_TEXT_BYTES: usize = 6000;
pub const PAM_LOG_TEXT_BYTES: usize = 600;
pub const CLUSTER_LOG_TEXT_BYTES: usize = 600;
/// A field, such as the user. In characters, so that every valid user id fits.
pub const LOG_FIELD_CHARACTERS: usize = 128;
/// So that one long comment or list does not push a command's other options out of the line. A realm's URL fits.
pub const LOGGED_VALUE_CHARACTERS: usize = 256;
pub const LOGGED_LIST_BYTES: usize = 1000;
/// Past this, a command's lists are cut. The rest is for what a line says beside the command.
pub const LOGGED_COMMAND_BYTES: usize = SYSLOG_TEXT_BYTES - 500;
/// Of a whole entry's text, once pmxcfs has escaped it.
pub const CLUSTER_LOG_BYTES: usize = 3600;
/// One byte holds its length, with the NUL.
pub const CLUSTER_LOG_USER_BYTES: usize = 254;
/// In the cluster log, in an hour, from each node: refusals, and the logins of each user.
pub const LOGGED_REFUSALS: i64 = 10;
pub const LOGGED_LOGINS: i64 = 60;
pub(crate) const LOGGED_SUMMARIES: i64 = 20;
pub const LOG_BUDGET_SECONDS: u64 = 3600;
/// Of those who gain, those who lose, and the settings.
pub(crate) const NAMES_IN_SUMMARY: usize = 3;
/// So many of the longest user ids fit into [`SYSLOG_TEXT_BYTES`].
pub(crate) const NAMES_IN_LINE: usize = 20;
/// How long a difference must last to be logged: a gain; a loss or a setting; those two, while a file is missing or cut short.
pub(crate) const GAIN_LASTS: Duration = Duration::from_millis(200);
pub(crate) const LOSS_LASTS: Duration = Duration::from_secs(3);
pub(crate) const MISSING_FILE_LASTS: Duration = Duration::from_secs(60);
/// At each of four looks a second, which leaves 4,000 of journald's 10,000 lines in 30 s to logins.
pub(crate) const ACCESS_LINES_AT_ONCE: usize = 50;
/// With so many still to write, the service looks for no further changes.
pub(crate) const WAITING_ACCESS_LINES: usize = 100_000;
/// After the files could not be read.
pub(crate) const ACCESS_RETRY: Duration = Duration::from_secs(1);
/// While the cluster file system hangs. Later ones are only in syslog.
pub const QUEUED_LOG_ENTRIES: usize = 1024;
/// In the record of logins: one for each account and for each of its keys, and the keys of one account.
pub(crate) const RECORDED_LOGIN_LINES: usize = 60_000;
pub(crate) const RECORDED_SSH_KEYS: usize = 2 * SSH_KEYS_PER_USER;
/// Between two writes of that record: after a session, and after mere counts.
pub(crate) const LOGIN_RECORD_PAUSE: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(2)..=Duration::from_secs(60);
pub(crate) const LOGIN_RECORD_BYTES_A_SECOND: u64 = 32 << 10;
/// Of the notes that wait for it. Past the first, only sessions are noted.
pub(crate) const SPOOLED_COUNT_BYTES: u64 = 1 << 20;
pub(crate) const SPOOLED_LOGIN_BYTES: u64 = 4 << 20;

// A node's own file

/// An idle node writes it this often, to show that its service runs.
pub(crate) const NODE_FILE_RENEWAL: Duration = Duration::from_secs(3600);
/// The ages at which it counts as current, with room for a late renewal and for another node's clock.
pub(crate) const NODE_FILE_CURRENT_SECONDS: RangeInclusive<i64> = -900..=4500;
/// Between two writes that only logins call for.
pub(crate) const NODE_FILE_LOGINS: Duration = Duration::from_secs(300);
/// Enough for 10,000 users who all have sudo and have used a key. The oldest logins make room for more.
pub(crate) const NODE_FILE_BYTES: usize = 384 << 10;
/// The ACL entries that `explain` spells out for a user.
pub(crate) const EXPLAINED_ENTRIES: usize = 20;

// The gateway

pub const GATEWAY_LINE_BYTES: usize = 64 << 10;
/// For `sshd -T`, while a login waits.
pub const GATEWAY_LOCK_CHECK: Duration = Duration::from_secs(30);
/// For how many of its users `doctor` asks sshd. Each takes a run of sshd.
pub const GATEWAY_USERS_TRIED: usize = 20;

// What a message quotes

/// How many omissions a report spells out.
pub const REPORTED_OMISSIONS: usize = 100;
pub const QUOTED_DNS: usize = 4;
pub const QUOTED_DN_CHARACTERS: usize = 200;
pub const QUOTED_DIAGNOSTIC_CHARACTERS: usize = 200;
/// A provider's own words are cut to this many characters.
pub const QUOTED_PROVIDER_CHARACTERS: usize = 400;
pub const QUOTED_YUBICO_STATUS_CHARACTERS: usize = 40;
/// What `pveauth_last_error` keeps.
pub const C_ERROR_BYTES: usize = 512;

//! Every limit on input. Past one, the request is refused and the error names it.

use std::time::Duration;

pub const FILE_BYTES: usize = 16 << 20;
/// The cluster file system stores no larger file.
pub const CLUSTER_FILE_BYTES: usize = 1 << 20;
/// libxcrypt's own limit; hashing time grows with the square of the length.
pub const PASSWORD_BYTES: usize = 511;
pub const PATH_BYTES: usize = 4096;
pub const CHECK_TREE_BYTES: usize = 64 << 10;
pub const CHECK_TREE_DEPTH: usize = 32;
pub const TICKET_BYTES: usize = 8 << 10;
pub const SSH_KEYS_PER_USER: usize = 32;
/// A file of SSH keys, or as many on standard input.
pub const SSH_KEY_INPUT_BYTES: usize = 128 << 10;
/// Keys and sessions, for each user on each node. The oldest is forgotten first.
pub const REMEMBERED_FACTORS: usize = 128;
pub const REMEMBER_FACTOR: Duration = Duration::from_secs(30 * 86_400);
/// The id or the key of a realm's terminal client.
pub const CLIENT_VALUE_BYTES: usize = 1024;
pub const HTTP_REPLY_BYTES: usize = 1 << 20;
/// Of one request, and how many of those may run into their deadline.
pub const HTTP_TRIES: u32 = 3;
pub const HTTP_UNANSWERED_TRIES: u32 = 2;
pub const HTTP_REDIRECTS: usize = 5;
/// For a server's name: enough for glibc to get past two dead name servers.
pub const NAME_LOOKUP: Duration = Duration::from_secs(15);
/// The default of `directory-connect-timeout`, and Proxmox's own limit.
pub const DIRECTORY_CONNECT: Duration = Duration::from_secs(10);
/// The default of `directory-answer-timeout`. A bind may wait for a person's phone.
pub const DIRECTORY_ANSWER: Duration = Duration::from_secs(60);
/// The most that either can be set to.
pub const DIRECTORY_TIMEOUT: Duration = Duration::from_secs(600);
/// A server that calls itself busy as soon as this has not tried the password.
pub const DIRECTORY_DECLINE: Duration = Duration::from_secs(2);
/// Entries that bear one user's name.
pub const DIRECTORY_NAMESAKES: usize = 100;
pub const DIRECTORY_MEMORY_BYTES: u64 = 1 << 30;
/// Deeper than the longest filter that Proxmox stores can be.
pub const FILTER_DEPTH: usize = 700;
/// More than user.cfg can hold.
pub const SYNC_ENTRIES: usize = 500_000;
pub const SYNC_TIME: Duration = Duration::from_secs(15 * 60);
/// The users of a realm whom `doctor` looks up.
pub const DOCTOR_DIRECTORY_USERS: usize = 10;
/// One read or write of the cluster's files.
pub const CLUSTER_STEP: Duration = Duration::from_secs(5);
/// For any one holder of a lock.
pub const LOCK_WAIT: Duration = Duration::from_secs(10);
/// Proxmox's own limit for work under a lock.
pub const LOCK_TENURE: Duration = Duration::from_secs(60);
/// After this time anybody may take a lock over.
pub const LOCK_EXPIRY: Duration = Duration::from_secs(120);
/// A message to the service, and its attachment.
pub const MESSAGE_BYTES: usize = 256 << 10;
/// For a caller's first message, the rest of any message, and the service's welcome.
pub const MESSAGE_WAIT: Duration = Duration::from_secs(2);
/// For pveauthd's next word in a login.
pub const TURN_WAIT: Duration = Duration::from_secs(120);
/// Between the signs of life that pveauthd gives while a helper works, each of which is such a word.
pub const SIGN_OF_LIFE: Duration = Duration::from_secs(1);
/// For a person's answer to a prompt.
pub const ANSWER_WAIT: Duration = Duration::from_secs(3600);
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
/// After a wrong password or code, as pam_unix asks for.
pub const FAILURE_DELAY: Duration = Duration::from_secs(2);
/// Logins of one kind and one client that wait in the service for a browser. The oldest is forgotten first.
pub const CLIENT_BROWSER_FLOWS: usize = 1024;
/// The longest that a flow waits for a person.
pub const BROWSER_FLOW: Duration = Duration::from_secs(600);
/// How long after a user's whole login the same client may enrol a security key in their name.
pub const ENROLMENT_AFTER_LOGIN: Duration = Duration::from_secs(12 * 3600);
pub const NETWORK_STEP: Duration = Duration::from_secs(5);
/// All network steps of one job for a login, but for a directory's.
pub const NETWORK_LOGIN: Duration = Duration::from_secs(20);
/// Between two looks for sessions to end.
pub const SESSION_LOOK: Duration = Duration::from_secs(1);
/// For room in the syslog daemon's queue.
pub const SYSLOG_WAIT: Duration = Duration::from_millis(200);
/// Of the text that follows the fields of a log line.
pub const SYSLOG_CHARACTERS: usize = 6000;
pub const CLUSTER_LOG_CHARACTERS: usize = 600;
/// Of a whole entry's text, once pmxcfs has escaped it.
pub const CLUSTER_LOG_BYTES: usize = 3600;
/// In the cluster log, in an hour, from each node: refusals, and the logins of each user.
pub const LOGGED_REFUSALS: i64 = 10;
pub const LOGGED_LOGINS: i64 = 60;
/// While the cluster file system hangs. Later ones are only in syslog.
pub const QUEUED_LOG_ENTRIES: usize = 1024;

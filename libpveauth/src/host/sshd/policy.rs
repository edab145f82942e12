//! The host's own rules for SSH logins, and where the drop-in departs from them.

use std::path::{Path, PathBuf};

use super::drop_in::methods_of_our_users;
use super::keys::KeyRules;
use super::settings::{ANY, Settings};
use super::{DROP_IN, MAIN_FILE, PROMPTS};
use crate::accounts::GROUP_OF_ALL;
use crate::format::uncommented;
use crate::host::{nss, pam, system};
use crate::limits::INCLUDE_DEPTH;
use crate::{Error, Result};

/// What the drop-in sets, with the older names that sshd still takes.
const OUR_KEYWORDS: [&str; 4] = [
    "authenticationmethods",
    "kbdinteractiveauthentication",
    "challengeresponseauthentication",
    "skeyauthentication",
];

/// Each with the keyword that turns it on.
const METHODS_BESIDE_KEYS: [(&str, &str); 5] = [
    ("password", "passwordauthentication"),
    (PROMPTS, "kbdinteractiveauthentication"),
    ("hostbased", "hostbasedauthentication"),
    ("gssapi-with-mic", "gssapiauthentication"),
    ("gssapi-keyex", "gssapikeyexchange"),
];

/// One line of the host's configuration, in lower case.
struct Line {
    file: PathBuf,
    keyword: String,
    value: String,
    /// The criteria of its `Match` block, as written.
    condition: Option<String>,
    follows_drop_in: bool,
}

fn lines() -> Vec<Line> {
    let mut lines = Vec::new();
    gather(Path::new(MAIN_FILE), None, &mut false, INCLUDE_DEPTH, &mut lines);
    lines
}

fn gather(
    file: &Path,
    mut condition: Option<String>,
    passed: &mut bool,
    depth: usize,
    lines: &mut Vec<Line>,
) {
    if file == Path::new(DROP_IN) {
        *passed = true;
        return;
    }
    for line in system::read(file).ok().flatten().filter(|_| depth > 0).unwrap_or_default().lines() {
        let line = uncommented(line).replace(['=', '"'], " ");
        let words: Vec<_> = line.split_whitespace().collect();
        let [keyword, values @ ..] = &words[..] else { continue };
        let (keyword, value) = (keyword.to_ascii_lowercase(), values.join(" ").to_ascii_lowercase());
        match keyword.as_str() {
            "match" => condition = Some(values.join(" ")),
            "include" => {
                for included in values.iter().flat_map(|pattern| files_matching(pattern)) {
                    gather(&included, condition.clone(), passed, depth - 1, lines);
                }
            }
            _ => lines.push(Line {
                file: file.into(),
                keyword,
                value,
                condition: condition.clone(),
                follows_drop_in: *passed,
            }),
        }
    }
}

/// Takes one `*` in the file's name, and counts the drop-in as there already.
fn files_matching(pattern: &str) -> Vec<PathBuf> {
    let path = Path::new(MAIN_FILE).with_file_name("").join(pattern);
    let Some((start, end)) = path.to_str().and_then(|path| path.split_once('*')) else { return vec![path] };
    let mut files = system::list(path.with_file_name(""));
    files.push(DROP_IN.into());
    files.retain(|file| file.to_str().is_some_and(|file| file.starts_with(start) && file.ends_with(end)));
    files.sort();
    files
}

/// Keyboard-interactive takes passwords too, so it is offered only to those who may use one anyway.
pub fn allows_passwords_everywhere() -> bool {
    !lines().iter().any(|line| line.keyword == "passwordauthentication" && line.value == "no")
        && Settings::of("nobody").is_ok_and(|settings| settings.is_on("passwordauthentication"))
}

/// The host's `AuthenticationMethods` without the word `any`, which ends sshd 9.2 once an earlier block has matched.
pub fn spelled_out_methods(global: &Settings) -> String {
    if global.methods() != ANY {
        return global.methods();
    }
    let lines = lines();
    // sshd logs each method in the list that is turned off.
    let is_ever_on = |(_, keyword): &&(&str, &str)| {
        global.is_on(keyword) || lines.iter().any(|line| line.keyword == *keyword && line.value == "yes")
    };
    let others = METHODS_BESIDE_KEYS.iter().filter(is_ever_on).map(|(method, _)| *method);
    ["publickey"].into_iter().chain(others).collect::<Vec<_>>().join(" ")
}

/// The `Match` blocks before the drop-in that choose methods, and so override it.
fn earlier_methods() -> impl Iterator<Item = (String, String)> {
    let earlier = lines().into_iter().filter(|line| !line.follows_drop_in && line.keyword == OUR_KEYWORDS[0]);
    earlier.filter_map(|line| Some((line.condition?, line.value)))
}

pub fn has_earlier_methods() -> bool {
    earlier_methods().next().is_some()
}

fn takes_a_key_alone(methods: &str) -> bool {
    methods == ANY || methods.split(' ').any(|list| list.contains("publickey") && !list.contains(PROMPTS))
}

fn values_of<'a>(kind: &'a str, condition: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = condition.split(' ').step_by(2).zip(condition.split(' ').skip(1).step_by(2));
    pairs.filter(move |(word, _)| word.eq_ignore_ascii_case(kind)).map(|(_, value)| value)
}

/// Whether the criteria pick certain accounts, and not just where a connection comes from.
fn names_accounts(condition: &str) -> bool {
    let mut lists = values_of("user", condition).chain(values_of("group", condition));
    lists.any(|list| list.split(',').all(|pattern| pattern != "*"))
}

/// The criteria of those that let a key in. One that skips our prompts counts only if it says for whom.
pub fn conditions_with_own_key_rules() -> Vec<String> {
    let counts = |(condition, methods): &(String, String)| match takes_a_key_alone(methods) {
        true => names_accounts(condition),
        false => methods.contains("publickey"),
    };
    earlier_methods().filter(counts).map(|(condition, _)| condition).collect()
}

/// Each of the host's own lines that name an `AuthorizedKeysCommand`, as the criteria under which it overrides ours.
pub fn own_key_commands() -> impl Iterator<Item = Option<String>> {
    let found =
        lines().into_iter().filter(|line| line.keyword == "authorizedkeyscommand" && line.value != "none");
    found.map(|line| line.condition.filter(|_| !line.follows_drop_in))
}

/// What the host's earlier `Match` blocks make of our users' keys, where that may not be meant.
pub fn doubts_about_keys() -> Vec<String> {
    let asks_no_password = pam::wants_key_and_factor() == Ok(true);
    let spares_our_users = |condition: &str| {
        let words: Vec<_> = condition.split([' ', ',']).collect();
        words.contains(&&*format!("!{GROUP_OF_ALL}"))
            || values_of("user", condition).any(|users| users == "root")
    };
    let doubt = |(condition, methods): (String, String)| {
        let effect = if takes_a_key_alone(&methods) {
            names_accounts(&condition).then_some("a key in a home directory skips the second factor")
        } else {
            let wants_both = methods.split(' ').all(|list| list.contains("publickey"));
            (wants_both && !asks_no_password)
                .then_some("a key from `pveauth user key add` spares the password")
        };
        Some(format!(
            "sshd has `AuthenticationMethods {methods}` under `Match {condition}`. For a Proxmox VE user whom that matches, {}.",
            effect?
        ))
    };
    earlier_methods().filter(|(condition, _)| !spares_our_users(condition)).filter_map(doubt).collect()
}

/// The `Match` lines that the drop-in would override.
fn overridden_line() -> Option<Line> {
    lines().into_iter().find(|line| {
        line.condition.is_some() && line.follows_drop_in && OUR_KEYWORDS.contains(&&*line.keyword)
    })
}

/// The drop-in repeats the host's global values for accounts that it cannot list, but not its `Match` blocks.
pub fn check_leaves_others_alone() -> Result<()> {
    let sources = nss::other_sources();
    let (Some(source), Some(line)) = (sources.first(), overridden_line()) else { return Ok(()) };
    Err(Error::invalid(format_args!(
        "a Match block in {} sets {}, which {DROP_IN} would override for accounts of the NSS source '{source}' \
         whose names hold an @: move that block to a file that sorts before the drop-in",
        line.file.display(),
        line.keyword
    )))
}

/// What the drop-in allows and the host does not.
pub fn weakenings(local_accounts: bool, keys: KeyRules<'_>) -> Result<Vec<String>> {
    let Ok(global) = Settings::global() else { return Ok(Vec::new()) };
    let (ours, hosts) = (methods_of_our_users(keys)?, global.methods());
    let demands_key = |methods: &str| methods.split(' ').all(|list| list.contains("publickey"));
    let takes_passwords = allows_passwords_everywhere();
    let mut found = doubts_about_keys();
    if !demands_key(&ours) && (!takes_passwords || demands_key(&hosts)) {
        found.push(
            "sshd here demands a key, of some logins or of all. Proxmox VE users will get a shell with a \
             password and no key, from any address; `pveauth setup --keys-only` demands a key of them too."
                .to_owned(),
        );
    }
    if hosts != ANY && hosts != ours {
        found.push(format!("sshd's `AuthenticationMethods {hosts}` will not hold for Proxmox VE users."));
    }
    if let Some(Line { file, keyword, .. }) = overridden_line() {
        found.push(format!(
            "A Match block in {} sets {keyword}. It will not hold for Proxmox VE users.",
            file.display()
        ));
    }
    if local_accounts && takes_passwords && !global.offers_prompts() {
        found.push("sshd will offer keyboard-interactive to every account, beside its password.".to_owned());
    }
    if let Some(source) = nss::other_sources().first() {
        found.push(format!(
            "If the NSS source '{source}' has an account NAME@REALM that it does not list, and none of its \
             groups has a name, sshd will ask that account for a password and take no key."
        ));
    }
    Ok(found)
}

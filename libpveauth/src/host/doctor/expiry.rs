//! Users, tokens, keys and the directories' certificates that are about to expire.

use std::collections::BTreeMap;

use super::keys::KeyFiles;
use crate::format::times;
use crate::format::user_cfg::UserCfg;
use crate::host::finding::{Check, Finding};
use crate::limits::{EXPIRIES_LISTED, EXPIRY_NOTICE_SECONDS};
use crate::names::{Name, ROOT};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Thing<'a> {
    User(&'a Name),
    Token(&'a Name, &'a Name),
    Key(&'a Name),
    /// With its realm and server.
    Certificate(&'a str),
}

/// For each kind, what expires and when, the soonest first.
pub struct Expiries<'a>(BTreeMap<&'static str, Vec<(i64, Thing<'a>)>>);

impl<'a> Expiries<'a> {
    /// Tokens work without a shell, so every active user of the cluster counts.
    pub fn new(
        cfg: &'a UserCfg,
        keys: &'a KeyFiles<'_>,
        certificates: &'a [(String, i64)],
        now: i64,
    ) -> Self {
        let mut by_kind: BTreeMap<_, Vec<_>> = BTreeMap::new();
        // What has expired was announced before, and must not hide what comes next.
        let mut add = |kind, expire: i64, thing| {
            if expire >= now {
                by_kind.entry(kind).or_default().push((expire, thing));
            }
        };
        for (id, user) in cfg.users.iter().filter(|(id, _)| cfg.check_active(id, now).is_ok()) {
            if id != ROOT {
                add("user", user.expire, Thing::User(id));
            }
            user.tokens.iter().for_each(|(name, token)| add("token", token.expire, Thing::Token(id, name)));
        }
        for (id, file) in keys {
            let stored = file.iter().flat_map(|file| &file.keys);
            stored.for_each(|key| add("key", key.expire, Thing::Key(id)));
        }
        certificates
            .iter()
            .for_each(|(place, expire)| add("certificate", *expire, Thing::Certificate(place)));
        by_kind.values_mut().for_each(|things| things.sort());
        Self(by_kind)
    }

    pub fn next(&self) -> BTreeMap<&'static str, i64> {
        self.0.iter().filter_map(|(&kind, things)| Some((kind, things.first()?.0))).collect()
    }

    pub fn check(&self, knows_certificates: bool, now: i64) -> Vec<Finding> {
        let mut check = Check::new("expiry");
        for things in self.0.values() {
            let soon = things.partition_point(|(expire, _)| expire - now <= EXPIRY_NOTICE_SECONDS);
            for (place, &(expire, thing)) in things[..soon.min(EXPIRIES_LISTED)].iter().enumerate() {
                let mut when = format!("expires at {}", times::show(expire));
                if place + 1 == EXPIRIES_LISTED && soon > EXPIRIES_LISTED {
                    when += &format!(", and {} more soon after", soon - EXPIRIES_LISTED);
                }
                warn(&mut check, thing, &when);
            }
        }
        let what = if knows_certificates { "nothing" } else { "no user, token or key" };
        check.finish(format_args!("{what} expires within {} days", EXPIRY_NOTICE_SECONDS / 86_400))
    }
}

fn warn(check: &mut Check, thing: Thing<'_>, when: &str) {
    match thing {
        Thing::User(id) => check.warning(
            format_args!("the user {id} {when}"),
            format_args!("if the user stays, run `pveauth user modify {id} --expire DATE`"),
        ),
        Thing::Token(id, name) => check.warning(
            format_args!("the token {id}!{name} {when}"),
            format_args!("if it is still used, run `pveauth user token modify {id} {name} --expire DATE`"),
        ),
        Thing::Key(id) => check.warning(
            format_args!("an SSH key of {id} {when}"),
            format_args!("find it with `pveauth user key list {id}`, add its successor, and delete it"),
        ),
        Thing::Certificate(place) => check.warning(
            format_args!("the certificate of {place} {when}"),
            "renew that server's certificate, or the one in its chain that ends first",
        ),
    }
}

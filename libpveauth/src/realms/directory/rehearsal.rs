//! A login's steps at one server, without any user's password, for `doctor`.

use super::job::{Identity, Inspect, Login, Mode, NO_SUCH_USER, NOT_TRIED, Probe, Reader, Server};
use super::{patience, settings};
use crate::format::domains::Realm;
use crate::{Result, Secret, Store, Verdict, helper, random_uuid};

/// What a login's search makes of a name.
#[derive(PartialEq)]
pub enum Lookup {
    Found,
    Missing,
    Refused(String),
}

/// One [`Lookup`] for each of `names`; none in a realm whose logins do not search. With them comes the Unix
/// time at which the server's certificate expires.
pub fn rehearse(
    store: &Store,
    realm: &Realm,
    server: &Server,
    names: &[&str],
) -> Result<(Vec<Lookup>, Option<i64>)> {
    let bind_password = || store.bind_password(&realm.name);
    let log_in = |identity, password| {
        let job = Login { server: server.clone(), identity, password, budget: server.timeouts.in_all() };
        helper::run(&job, patience(server))
    };
    let reader = settings::reader(realm, bind_password)?;
    let has_account = matches!(reader, Reader::Account { .. });
    let probe = Probe {
        server: server.clone(),
        reader,
        base: settings::base(realm),
        budget: server.timeouts.in_all(),
    };
    let certificate_expiry = helper::run(&Inspect(probe), patience(server))?;

    let nobody = format!("pveauth-doctor-{}", random_uuid()?);
    let stranger = settings::identity(realm, &nobody, bind_password)?;
    let searches = matches!(stranger, Identity::Searched { .. });
    if server.mode == Mode::Plain && !has_account {
        // Only a bind shows that the server demands TLS. Under this name, it counts towards nobody's lockout.
        let name = match &stranger {
            Identity::Known(name) => name.clone(),
            Identity::Searched { base, .. } => {
                format!("cn={nobody}{}", base.as_ref().map(|base| format!(",{base}")).unwrap_or_default())
            }
        };
        let _any_verdict = log_in(Identity::Known(name), Some(Secret::new(random_uuid()?)))?;
    }
    if !searches {
        return Ok((Vec::new(), certificate_expiry));
    }
    if names.is_empty() {
        let _any_verdict = log_in(stranger, None)?;
    }
    let look_up = |name: &&str| {
        Ok(match log_in(settings::identity(realm, name, bind_password)?, None)? {
            Verdict::Rejected(why) if why == NO_SUCH_USER => Lookup::Missing,
            Verdict::Rejected(why) if why != NOT_TRIED => Lookup::Refused(why),
            _ => Lookup::Found,
        })
    };
    Ok((names.iter().map(look_up).collect::<Result<_>>()?, certificate_expiry))
}

//! Logins to an OpenID realm: the device flow at a terminal, and the end of a browser flow.

use super::{Conversation, Echo, Login, Refusal, RefusalKind};
use crate::audit::{self, Kind, Line};
use crate::format::domains::Realm;
use crate::method::Offered;
use crate::names::{Name, same_but_for_case};
use crate::realms::openid::jobs::{DeviceGrant, Proof};
use crate::realms::openid::{self, BrowserFlow, DeviceFlow, Identity};
use crate::{ErrorKind, limits, qr};

/// Returns the stored id of the active user `typed_id`, once the provider has vouched for them.
///
/// user.cfg is not read until then, so every name in the realm sees the same dialogue.
pub(super) fn authenticate(
    login: &Login<'_>,
    typed_id: &str,
    person: &mut dyn Conversation,
) -> Result<Name, Refusal> {
    ask_to_begin(person)?;
    person.note(Offered::OpenId);
    // The realm may have changed while the prompt was open.
    let (realm, _) = &login.open_realm(typed_id)?;
    let flow = start(login, realm, person)?;
    ask_for_approval(&flow.grant, person)?;
    let proof = flow
        .finish_while(&mut || person.is_waiting())
        .inspect_err(|_| person.tell("The provider could not complete the sign-in."))?;
    let identity = identify(&openid::unchanged(login.store, realm)?, proof)
        .inspect_err(|_| person.tell("The sign-in was not accepted."))?;
    if identity.user_id != typed_id {
        return Err(someone_else(&identity.user_id, typed_id, person));
    }
    // sshd goes on with the account that it found at the start: none, or one without a shell.
    let is_stale = person.circumstances().has_fixed_account && login.check_account(typed_id, person).is_err();
    let created = admit(login, realm, &identity, person)?;
    let user_id = login.reread(typed_id, person)?.user_id;
    if is_stale && (created || login.check_account(typed_id, person).is_ok()) {
        let news = if created { "now exists" } else { "may now log in here" };
        person.tell(&format!("Your account {user_id} {news}. Close this connection and connect again."));
        let reason = format!("the account {news}; the user must connect again");
        return Err(Refusal::new(RefusalKind::NotPermitted, reason));
    }
    if created {
        person.tell(&format!("Your account {user_id} now exists. If the login ends here, connect again."));
    }
    Ok(user_id)
}

#[doc(hidden)]
impl Login<'_> {
    /// Ends a browser flow with the address that the browser came back to, and checks the account.
    pub fn finish_browser_flow(
        &self,
        flow: BrowserFlow,
        callback: &str,
        log: &mut dyn Conversation,
    ) -> Result<Name, Refusal> {
        let realm = flow.current_realm(self.store)?;
        let identity = identify(&realm, flow.finish(callback)?)?;
        admit(self, &realm, &identity, log)?;
        self.check_account(&identity.user_id, log)
    }
}

/// Only root learns the other name. Whoever was tricked into approving a code would otherwise give theirs away.
fn someone_else(vouched_id: &str, typed_id: &str, person: &mut dyn Conversation) -> Refusal {
    if same_but_for_case(vouched_id, typed_id) {
        person.tell(&format!(
            "The provider spells your name {vouched_id}. Log in again with exactly that name."
        ));
    } else {
        person.tell("You signed in to the provider as someone else.");
    }
    let reason = format!("the provider vouches for {vouched_id}, not for the name that was typed");
    if person.circumstances().runs_as_root {
        return Refusal::wrong(reason);
    }
    audit::to_syslog(Kind::Refusal, &Line::new("warning", "openid", typed_id, &reason));
    Refusal::wrong("the provider vouches for someone else")
}

/// Providers ration their codes, so none goes to a client that only connects, or that tries passwords.
fn ask_to_begin(person: &mut dyn Conversation) -> Result<(), Refusal> {
    if person.circumstances().is_script {
        return Ok(());
    }
    let answer = person.ask("Press Enter to sign in with a browser: ", Echo::On)?;
    if answer.bytes().len() > limits::CONSENT_BYTES {
        person.tell("This realm takes no password. Try again, and only press Enter.");
        return Err(Refusal::wrong("a password was typed, but the realm takes none"));
    }
    Ok(())
}

fn start(login: &Login<'_>, realm: &Realm, person: &mut dyn Conversation) -> Result<DeviceFlow, Refusal> {
    const NOT_OFFERED: &str =
        "No login at a terminal is possible: the provider does not offer us the device flow.";
    let started = DeviceFlow::start(login.store, realm).inspect_err(|error| {
        person.tell(match error.kind() {
            ErrorKind::Denied | ErrorKind::Invalid => NOT_OFFERED,
            ErrorKind::Limit => {
                "The provider has had too many requests for codes from this node. Try again later."
            }
            _ => "The sign-in could not be started.",
        });
    });
    started?.ok_or_else(|| {
        person.tell(NOT_OFFERED);
        let reason = format!("the OpenID provider of realm '{}' has no device flow", realm.name);
        Refusal::new(RefusalKind::Unavailable, reason)
    })
}

/// Always prompts: sshd shows no message until there is a prompt to go with it.
fn ask_for_approval(grant: &DeviceGrant, person: &mut dyn Conversation) -> Result<(), Refusal> {
    let mut message = format!("To log in, open {} and enter the code {}", grant.address, grant.user_code);
    if let Some(address) = &grant.address_with_code {
        message += &format!("\nor open {address}");
    }
    person.tell(&message);

    let scannable = grant.address_with_code.as_ref().unwrap_or(&grant.address);
    if let Ok(picture) = qr::render(scannable) {
        // PAM cannot tell what the person's terminal draws, so they choose.
        if !person.circumstances().draws_blocks {
            let answer = person.ask("Press Enter when you are done (q for a QR code): ", Echo::On)?;
            // Any one letter, or the dialogue would show which names sshd knows.
            if answer.bytes().len() != 1 {
                return Ok(());
            }
        }
        person.tell(&picture);
    }
    person.ask("Press Enter when you are done: ", Echo::On).map(drop)
}

fn identify(realm: &Realm, proof: Proof) -> Result<Identity, Refusal> {
    match proof {
        Proof::Given(claims) => Identity::from_claims(realm, &claims).map_err(Refusal::wrong),
        Proof::Refused(reason) => Err(Refusal::wrong(reason)),
    }
}

/// Returns whether the user was created.
fn admit(
    login: &Login<'_>,
    realm: &Realm,
    identity: &Identity,
    log: &mut dyn Conversation,
) -> Result<bool, Refusal> {
    let admission = super::autocreate::admit(login.store, realm, identity, login.now())?;
    admission.warnings.iter().for_each(|warning| log.warn(warning));
    Ok(admission.created)
}

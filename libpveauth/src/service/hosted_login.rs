//! A step of a login that `pveauthd` decides for a caller, and logs.

use std::io;
use std::sync::Arc;

use super::caller::{Caller, Rank};
use super::protocol::{LoginRequest, Step, Turn};
use super::remote_person::{RemotePerson, delay_if};
use super::{rights, witness};
use crate::login::{Refusal, RefusalKind};
use crate::method::Method;
use crate::wire::channel::Channel;

/// `request` has passed [`rights::judge`]. Says whether the step has passed.
pub(super) fn serve(channel: &Arc<Channel>, caller: &Caller, request: &LoginRequest) -> io::Result<bool> {
    let LoginRequest { step, ref name, ref terms, .. } = *request;
    let store = terms.store();
    let reporter =
        caller.reporter(&store, terms.origin.as_ref()).in_pam_hook(request.circumstances.pam_hook.clone());
    let mut person = RemotePerson::new(channel, caller, &reporter, request.circumstances());
    if matches!(step, Step::CheckLocal { .. }) && !rights::may_ask_for_factor_alone(name, caller, &store) {
        let reason = "the account owes a second factor, for which only root and its own programs may ask";
        person.instead_of_prompts = Some(Refusal::new(RefusalKind::Unprivileged, reason));
    }
    let method = &mut Method::default();
    let verdict =
        terms.options().and_then(|options| step.decide(name, &store, &options, &mut person, method));

    let is_root = caller.rank == Rank::Root;
    if let (false, Step::LogIn | Step::Authenticate, Ok(passed)) = (is_root, step, &verdict) {
        witness::note_whole_login(caller, &passed.name);
    }
    let is_ours_to_log = if is_root {
        // A program of root's that has left before its first answer may have had the step decided elsewhere.
        terms.origin.is_some() && (person.has_answered || !person.has_left())
    } else {
        // That a key has been accepted is only the caller's word.
        verdict.is_err() || step != Step::CheckLinuxAccount { by_key_alone: true }
    };
    let (is_logged, has_passed) = (is_ours_to_log && step.report(&reporter, name, &verdict), verdict.is_ok());
    delay_if(is_logged && !is_root && !has_passed && person.has_answered);
    let told = if is_logged { channel.send(&Turn::<()>::Logged) } else { Ok(()) };
    let told = told.and_then(|()| channel.send(&Turn::Done(verdict)));
    if is_logged {
        step.count(&store, &person, method, has_passed);
    }
    told.map(|()| has_passed)
}

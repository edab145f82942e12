//! The dialogue of an OpenID realm at a terminal.

use super::{Conversation, Login, Refusal};
use crate::format::domains::Realm;
use crate::names::Name;

/// Returns the stored id of the active user `typed_id`, once the provider has vouched for them.
pub(super) fn authenticate(
    _: &Login<'_>,
    _: &Realm,
    _typed_id: &str,
    _: &mut dyn Conversation,
) -> Result<Name, Refusal> {
    Err(Refusal::wrong("OpenID realms are not supported"))
}

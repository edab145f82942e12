//! Second factors: which are due, whether an answer is right, and the record of uses and failures.

mod attempt;
mod due;
pub(crate) mod enrolment;
mod failures;
pub(crate) mod invitation;
mod lockout;
mod node_state;
mod records;
pub mod recovery;
pub(crate) mod remembered;
pub mod security_key;
mod shared_write;
pub mod totp;
pub(crate) mod typed;
pub(crate) mod unmarked;
pub mod yubico;

pub use attempt::{Attempt, Outcome};
pub(crate) use due::is_required;
pub use due::{Due, old_style_entries};
pub(crate) use lockout::Locks;
pub use lockout::{is_totp_locked_here, reset_failures};
pub use node_state::NodeState;
pub use records::Evidence;
pub(crate) use remembered::Remembered;
pub use typed::Kind;

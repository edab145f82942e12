//! `user tfa add --type webauthn`.

use libpveauth::{Error, Result};

use crate::Exit;
use crate::context::Context;
use crate::syntax::Args;

pub fn enrol(_context: &Context, _args: &Args) -> Result<Exit> {
    Err(Error::invalid("this build cannot enrol security keys"))
}

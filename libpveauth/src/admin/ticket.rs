//! A ticket for Proxmox's web interface, which takes the whole login of its user.

use super::Admin;
use crate::conversation::Observed;
use crate::login::{Conversation, Refusal};
use crate::method::Method;
use crate::{Result, Secret, limits, tickets};

impl Admin {
    /// Root may have anybody log in, and any other caller themselves. No login rule applies, as in Proxmox.
    pub fn ticket(&self, typed: &str, person: &mut dyn Conversation) -> Result<Result<Secret, Refusal>> {
        let user = match self.as_login(|login| login.qualify(typed)) {
            Ok(user) => user,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let (_, guard) = self.read_about(&self.caller)?;
        if user != self.caller {
            guard.require_root("ask for another's ticket")?;
        }
        // A trial, so that no code is spent on a ticket that cannot be made.
        tickets::issue(&self.store, &user, self.now())?;
        let method = &mut Method::default();
        let outcome =
            self.as_proxmox_login(|login| login.authenticate(&user, &mut Observed { person, method }));
        self.log_login(&user, outcome.as_deref(), method);
        match outcome {
            Ok(user_id) => tickets::issue(&self.store, &user_id, self.now()).map(Ok),
            Err(refusal) if guard.is_root() => Ok(Err(refusal)),
            Err(refusal) => {
                std::thread::sleep(limits::FAILURE_DELAY);
                Ok(Err(refusal))
            }
        }
    }
}

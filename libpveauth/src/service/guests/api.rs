//! The user's end of guest commands.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::messages::{ConsoleEnd, Greeting, GuestsRequest, Screen, Typing, Wish};
use crate::conversation::Nobody;
use crate::guests::job::Piece;
use crate::guests::{Call, Guest};
use crate::login::Conversation;
use crate::service::relay;
use crate::wire::channel::Channel;
use crate::wire::{Directory, peer};
use crate::{Error, Result, Store, limits};

/// Proxmox's API, with the permissions of whoever runs this process.
pub struct Api {
    store: Store,
    greeting: Greeting,
    /// `None` after a fault of the connection.
    channel: Option<Channel>,
}

impl Api {
    /// Fails unless guest commands are on, and this account may use them.
    pub fn connect(store: &Store) -> Result<Self> {
        let request = GuestsRequest { config_dir: Directory::at(store.config_dir()) };
        let channel = peer::service_without_root(&request, &[])?;
        let greeting = hear(&channel, &mut Nobody)??;
        Ok(Self { store: store.clone(), greeting, channel: Some(channel) })
    }

    /// The name of this node.
    pub fn node(&self) -> &str {
        &self.greeting.node
    }

    /// The user in whose name the calls are made.
    pub fn user(&self) -> &str {
        &self.greeting.user
    }

    /// Gives the `data` of the answer. `person` is asked only for a local account that owes a second factor.
    ///
    /// | Kind of error | Meaning |
    /// |---|---|
    /// | `Unreachable` | The fault may pass, and nothing was changed. The next call connects anew |
    /// | `Io` | Proxmox's handler has failed, or the outcome of a change is unknown |
    /// | `Denied`, `Invalid`, `NotFound` | The call was refused: for its user, its parameters or its path |
    /// | `Limit`, `Damaged`, `Untrusted` | The answer is too large or no JSON, or pveproxy's address is not this host's |
    pub fn call(&mut self, call: &Call, person: &mut dyn Conversation) -> Result<Value> {
        let channel = self.send(&Wish::Call(call.clone()))?;
        let mut json = String::new();
        let outcome = loop {
            match hear::<Piece>(&channel, person).map_err(|cause| call.cut_short(cause))? {
                Ok(piece) => {
                    json += &piece.text;
                    if piece.is_last {
                        break Ok(());
                    }
                }
                Err(cause) => break Err(cause),
            }
        };
        self.channel = Some(channel);
        outcome?;
        serde_json::from_str(&json).map_err(|cause| {
            call.cut_short(Error::damaged(format_args!("the answer cannot be read: {cause}")))
        })
    }

    pub fn open_console(&mut self, guest: &Guest, person: &mut dyn Conversation) -> Result<GuestConsole> {
        let channel = self.send(&Wish::Console(guest.clone()))?;
        hear::<()>(&channel, person)??;
        Ok(GuestConsole(channel))
    }

    fn send(&mut self, wish: &Wish) -> Result<Channel> {
        if serde_json::to_vec(wish).map_or(0, |json| json.len()) > limits::MESSAGE_BYTES {
            return Err(peer::too_large());
        }
        // The service sends nothing unasked, so any news is its end.
        let open =
            self.channel.take().filter(|channel| matches!(channel.has_news(Duration::ZERO), Ok(false)));
        let channel = match open {
            Some(channel) => channel,
            None => Self::connect(&self.store)?.channel.ok_or_else(broke_off)?,
        };
        channel.send(wish).map_err(|_| broke_off())?;
        Ok(channel)
    }
}

/// The outer error is a fault of the connection.
fn hear<T: DeserializeOwned>(channel: &Channel, person: &mut dyn Conversation) -> Result<Result<T>> {
    relay::to_caller(channel, true, person).map(|(verdict, _)| verdict).map_err(|_| broke_off())
}

fn broke_off() -> Error {
    Error::unreachable("the node service has ended, or does not answer")
}

/// An open console of a guest. Poll its descriptor before each call, so that neither direction holds up the other.
pub struct GuestConsole(Channel);

pub enum ConsoleEvent {
    Output(Vec<u8>),
    End(ConsoleEnd),
}

impl GuestConsole {
    /// A console that has ended takes nothing, and [`Self::receive`] tells why.
    pub fn send_keys(&self, keys: &[u8]) {
        if !keys.is_empty() {
            let _ = self.0.send_with(&Typing::Keys, keys);
        }
    }

    pub fn resize(&self, columns: u16, rows: u16) {
        let _ = self.0.send(&Typing::Size { columns, rows });
    }

    pub fn receive(&self) -> Result<ConsoleEvent> {
        match self.0.receive(limits::MESSAGE_WAIT).map_err(|_| broke_off())? {
            (Screen::Output, bytes) => Ok(ConsoleEvent::Output(bytes.to_vec())),
            (Screen::Closed(end), _) => end.map(ConsoleEvent::End),
        }
    }
}

impl AsFd for GuestConsole {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.socket().as_fd()
    }
}

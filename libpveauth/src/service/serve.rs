//! Serves one caller, in a thread of the service or as a child.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Instant;

use super::caller::{Caller, Rank};
use super::command::{self, Invocation};
use super::connection_quota::Slot;
use super::guests::messages::Wish;
use super::protocol::{Answer, LoginRequest, Step};
use super::purpose::Purpose;
use super::{browser, detach, guests, hosted_login, questions, rights};
use crate::factors::unmarked;
use crate::secret::Content;
use crate::store::Role;
use crate::store::cluster::{Pmxcfs, worker};
use crate::store::messages::{FilesRequest, Operation, Outcome};
use crate::wire::Welcome;
use crate::wire::channel::{Channel, decode};
use crate::wire::hangs::CLUSTER;
use crate::{Error, Store, audit, limits};

/// Reads `bytes` in every way in which the service reads a caller's. Says how many ways understood them.
#[doc(hidden)]
pub fn parse_messages(bytes: &[u8]) -> usize {
    fn first<M: serde::de::DeserializeOwned>(mut bytes: &[u8]) -> Option<M> {
        decode(limits::MESSAGE_BYTES, |buffer| bytes.read_exact(buffer)).ok().map(|(message, _)| message)
    }
    let hello = first(bytes).is_some_and(|hello| Purpose::of(&hello).is_ok());
    let operation = first(bytes).is_some_and(|operation: Operation| operation.is_confined());
    [
        hello,
        operation,
        first::<Answer>(bytes).is_some(),
        first::<Invocation>(bytes).is_some(),
        first::<Wish>(bytes).is_some(),
    ]
    .into_iter()
    .map(usize::from)
    .sum()
}

/// Tells the caller whether it is served, by `judge`. Gives the request with its attachment.
fn welcome(
    caller: &Channel,
    judge: impl FnOnce(&mut Purpose) -> Result<(), Welcome>,
) -> io::Result<(Purpose, Content)> {
    let (hello, attachment) = caller.receive(limits::MESSAGE_WAIT)?;
    let purpose = Purpose::of(&hello).map_err(Welcome::Declined);
    match purpose.and_then(|mut purpose| judge(&mut purpose).map(|()| purpose)) {
        Ok(purpose) => match caller.send(&Welcome::Accepted) {
            Err(cause) if !matches!(purpose, Purpose::Log(_) | Purpose::LoginNote(_)) => Err(cause),
            _ => Ok((purpose, attachment)),
        },
        Err(objection) => caller.send(&objection).and(Err(io::Error::other("it was not served"))),
    }
}

/// Serves a step, and after an authentication also the account check of the same user, if that follows soon.
///
/// Nothing else may follow, since a process with fewer rights can inherit the connection meanwhile.
fn log_root_in(channel: &Arc<Channel>, caller: &Caller, first: &LoginRequest) -> io::Result<()> {
    if !hosted_login::serve(channel, caller, first)? || first.step != Step::Authenticate {
        return Ok(());
    }
    let judge = |purpose: &mut Purpose| match purpose {
        Purpose::Login(next) if rights::may_follow(first, next) => Ok(()),
        _ => Err(Welcome::Declined("only the same user's account check may follow".into())),
    };
    if let Purpose::Login(next) = welcome(channel, judge)?.0 {
        hosted_login::serve(channel, caller, &next)?;
    }
    Ok(())
}

/// For the service, which has one configuration directory.
pub(super) fn in_service(channel: &Arc<Channel>, slot: &mut Slot<'_>, store: &Store) -> io::Result<()> {
    let (caller, start) = (slot.caller, Instant::now());
    // Before any wait, since one person can have thousands of subordinate uids.
    if caller.rank == Rank::Account && caller.account_name().is_none() {
        return channel.send(&rights::without_account(&caller));
    }
    let (purpose, attachment) = welcome(channel, |purpose| {
        rights::judge(purpose, &caller, store)?;
        let has_room = match purpose {
            Purpose::Guests(_) => slot.move_to_guest_commands(),
            _ => rights::most_dialogues(purpose, caller.rank).is_none_or(|most| slot.begin_dialogue(most)),
        };
        if has_room { Ok(()) } else { Err(Welcome::Busy) }
    })?;
    let served = match purpose {
        Purpose::Ping | Purpose::GraceHash(_) => return Ok(()),
        Purpose::Question(request) => {
            return questions::answer(channel, &caller, store, request.question, &attachment);
        }
        Purpose::Files(_) => read_files(channel, store.config_dir()),
        Purpose::Log(entry) => {
            audit::deliver_later(entry);
            Ok(())
        }
        Purpose::LoginNote(note) => {
            audit::logins::keeper::hand_in(store, &note);
            Ok(())
        }
        Purpose::Login(request) if caller.rank == Rank::Root => log_root_in(channel, &caller, &request),
        Purpose::Login(request) => hosted_login::serve(channel, &caller, &request).map(drop),
        Purpose::Browser(request) => browser::serve(channel, &caller, store, &request),
        Purpose::Command(_) => command::launch(channel),
        Purpose::Guests(_) => guests::serve(channel, slot, store),
    };
    if caller.rank == Rank::Account {
        channel.close();
        sleep(limits::ACCOUNT_PACE.saturating_sub(start.elapsed()));
    }
    served
}

/// Whoever writes has a worker of their own, which ends with them.
fn read_files(caller: &Channel, directory: &Path) -> io::Result<()> {
    let mut cluster = Pmxcfs::new(directory);
    loop {
        let (operation, _): (Operation, _) = caller.receive(limits::MESSAGE_WAIT)?;
        if operation.is_write() || !operation.is_confined() {
            return caller
                .send(&Outcome::Failed(Error::denied("the service only reads the cluster's files")));
        }
        match cluster.perform(&operation) {
            Ok((outcome, content)) => caller.send_with(&outcome, &content)?,
            Err(cause) => caller.send(&Outcome::Failed(cause))?,
        }
    }
}

/// The `main` of a child, whose caller is its standard input. It has only the rights that the caller had.
pub fn run_as_child() -> io::Result<()> {
    detach::from_caller()?;
    detach::share_one_heap();
    Role::Program.assume();
    let channel = Arc::new(Channel::new(UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?)));
    let judge = |purpose: &mut Purpose| match purpose {
        Purpose::Question(_) | Purpose::Browser(_) | Purpose::Command(_) | Purpose::Guests(_) => {
            Err(rights::without_need())
        }
        _ => Ok(()),
    };
    match welcome(&channel, judge)?.0 {
        Purpose::Login(request) => {
            let served =
                log_root_in(&channel, &Caller { rank: Rank::Root, ..Caller::at(&channel)? }, &request);
            // The service, which would do this, is down.
            channel.close();
            unmarked::mark_all(&request.terms.store());
            served
        }
        Purpose::GraceHash(request) => detach::outlast_caller().and_then(|()| request.serve(&channel)),
        Purpose::Log(entry) => detach::outlast_caller().map(|()| audit::deliver(&entry)),
        Purpose::Files(FilesRequest { config_dir, can_be_stopped, suspects_hang }) => {
            detach::outlast_caller()?;
            CLUSTER.suspect_here(suspects_hang);
            worker::serve(&channel, &config_dir.path, can_be_stopped)
        }
        _ => Ok(()),
    }
}

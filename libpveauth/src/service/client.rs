//! A login for a program that holds this library: the steps of [`Login`], run wherever that is safe.

use super::kept::KeptConnection;
use super::protocol::{LoginRequest, Passed, Step, Terms};
use super::relay::{self, Broken};
use super::venue::{Asker, Venue};
use crate::audit::Reporter;
use crate::login::{Conversation, Login, Options, Refusal};
use crate::method::Method;
use crate::names::Name;
use crate::wire::channel::Channel;
use crate::wire::peer;
use crate::{Error, Store, clock};

/// A login that runs where it is safe: in the node service, in a child process, or else in this one. It is logged.
///
/// Root's logins are not delayed after a failure, so a program of root's must limit the rate of attempts itself.
pub struct Client<'a> {
    /// Where the files are.
    pub store: &'a Store,
    /// Who may log in, and how.
    pub options: &'a Options,
}

/// How a step has ended. It has been logged.
#[doc(hidden)]
pub struct Ruling {
    pub verdict: Result<Passed, Refusal>,
    /// The service has decided for a program that is not root's, and has delayed a failure.
    pub is_supervised: bool,
    /// For the account check that follows an authentication.
    pub connection: Option<KeptConnection>,
}

impl Client<'_> {
    /// As [`Login::log_in`].
    pub fn log_in(&self, typed: &str, person: &mut dyn Conversation) -> Result<Name, Refusal> {
        // A service from before an upgrade knows nothing of this.
        self.options.check_room_for(typed)?;
        Ok(self.take(Step::LogIn, typed, None, person).verdict?.name)
    }

    /// As [`Login::authenticate`].
    pub fn authenticate(&self, subject: &str, person: &mut dyn Conversation) -> Result<Name, Refusal> {
        Ok(self.take(Step::Authenticate, subject, None, person).verdict?.name)
    }

    /// As [`Login::check_account`].
    pub fn check_account(&self, subject: &str, person: &mut dyn Conversation) -> Result<Name, Refusal> {
        Ok(self.take(Step::CheckAccount, subject, None, person).verdict?.name)
    }
}

#[doc(hidden)]
impl Client<'_> {
    /// As [`Login::ssh_keys`], each as a line for sshd.
    pub fn ssh_keys(
        &self,
        user_id: &str,
        alone: bool,
        log: &mut dyn Conversation,
    ) -> Result<Vec<String>, Refusal> {
        Ok(self.take(Step::SshKeys { alone }, user_id, None, log).verdict?.ssh_keys)
    }

    /// As [`Login::without_cluster`], which reads only this node's own files.
    pub fn without_cluster(
        &self,
        name: &str,
        cause: &Error,
        log: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        Login { store: self.store, options: self.options, clock: &clock::unix_now }
            .without_cluster(name, cause, log)
    }

    pub fn take(
        &self,
        step: Step,
        name: &str,
        kept: Option<KeptConnection>,
        person: &mut dyn Conversation,
    ) -> Ruling {
        let asker = Asker::this_process(self.store);
        let method = &mut Method::default();
        let verdict = match self.ask_elsewhere(asker, step, name, kept, person) {
            Ok(Some(ruling)) => return ruling,
            Ok(None) => step.decide(name, self.store, self.options, person, method),
            // Whoever runs su can make a child fail, and must not be spared a factor by that.
            Err(Broken { cause, has_asked: false })
                if matches!(step, Step::CheckLocal { .. }) && !matches!(asker, Asker::SetUidRoot) =>
            {
                self.without_cluster(name, &cause, person).map(|()| Passed::bare(name))
            }
            Err(broken) => Err(broken.cause.into()),
        };
        if step.report(&self.reporter(person), name, &verdict) {
            step.count(self.store, person, method, verdict.is_ok());
        }
        Ruling { verdict, is_supervised: false, connection: None }
    }

    pub fn reporter(&self, person: &dyn Conversation) -> Reporter<'_> {
        Reporter::new(self.store, person.origin()).in_pam_hook(person.circumstances().pam_hook)
    }

    /// `None` if the step is to be decided in this process.
    fn ask_elsewhere(
        &self,
        asker: Asker,
        step: Step,
        name: &str,
        kept: Option<KeptConnection>,
        person: &mut dyn Conversation,
    ) -> Result<Option<Ruling>, Broken> {
        let venues = asker.venues(step);
        if venues == [Venue::Here] {
            return Ok(None);
        }
        let request = LoginRequest::new(
            step,
            name,
            Terms::new(self.store, self.options, person.origin()),
            person.circumstances(),
        );
        if let Some(kept) = kept.filter(|_| asker.is_root()) {
            let is_service = kept.is_service;
            let channel = kept.resume().and_then(|channel| peer::ask(channel, &request, is_service).ok());
            if let Some(Ok(ruling)) =
                channel.map(|channel| self.hear(channel, is_service, asker, &request, person))
            {
                return Ok(Some(ruling));
            }
        }
        let mut outcome = Ok(None);
        for &venue in venues {
            let channel = match venue {
                Venue::Here => return Ok(None),
                Venue::Service if asker.is_root() => peer::service(&request).map_err(Error::unreachable),
                Venue::Service => peer::service_without_root(&request, &[]),
                Venue::ChildIfOnCluster if !self.store.is_cluster_mount() => continue,
                Venue::Child | Venue::ChildIfOnCluster => peer::child(&request),
            };
            let channel = channel.map_err(|cause| Broken { cause, has_asked: false });
            let is_service = venue == Venue::Service;
            outcome =
                channel.and_then(|channel| self.hear(channel, is_service, asker, &request, person)).map(Some);
            // Until something has been asked, nothing has been spent or changed, so the next venue can start afresh.
            if !matches!(outcome, Err(Broken { has_asked: false, .. })) {
                break;
            }
        }
        outcome
    }

    fn hear(
        &self,
        channel: Channel,
        is_service: bool,
        asker: Asker,
        request: &LoginRequest,
        person: &mut dyn Conversation,
    ) -> Result<Ruling, Broken> {
        let (verdict, is_logged): (Result<Passed, Refusal>, _) =
            relay::to_caller(&channel, is_service, person)?;
        // A service from before an upgrade leaves root's lines to root.
        if !is_logged {
            request.step.report(&self.reporter(person), &request.name, &verdict);
        }
        let goes_on = request.step == Step::Authenticate && verdict.is_ok() && asker.is_root();
        let connection = goes_on.then(|| KeptConnection::new(channel, is_service));
        Ok(Ruling { verdict, is_supervised: is_logged && !asker.is_root(), connection })
    }
}

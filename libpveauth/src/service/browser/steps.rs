//! The beginning and the end of each errand, wherever they run.

use crate::admin::{Action, Admin, Operation, Proof};
use crate::audit::Reporter;
use crate::audit::logins::keeper;
use crate::factors::security_key::{Answer, Enrolment, Registration};
use crate::login::security_key::KeyLogin;
use crate::login::{Conversation, Login, Options, Refusal};
use crate::method::{Method, Offered};
use crate::names::Name;
use crate::realms::openid::BrowserFlow;
use crate::service::caller::Caller;
use crate::service::protocol::{Begun, BrowserFault, Errand};
use crate::service::witness;
use crate::{Error, Secret, Store, clock};

pub(super) enum Waiting {
    Key(KeyLogin),
    OpenId(BrowserFlow),
    Enrolment { acting_user: Name, proof: Proof, enrolment: Enrolment },
}

pub(super) struct Runner<'a> {
    pub store: &'a Store,
    pub options: &'a Options,
    pub reporter: Reporter<'a>,
    /// Set in the service. Its caller is trusted less than a program that can read the files itself.
    pub caller: Option<&'a Caller>,
}

impl<'a> Runner<'a> {
    /// For a program that can read the files itself.
    pub(super) fn here(store: &'a Store, options: &'a Options, log: &dyn Conversation) -> Self {
        Self { store, options, reporter: Reporter::new(store, log.origin()), caller: None }
    }

    fn login(&self) -> Login<'_> {
        Login { store: self.store, options: self.options, clock: &clock::unix_now }
    }

    fn admin(&self, acting_user: &str, user: &str) -> Admin {
        let (service, account) = (self.reporter.origin.service.clone(), self.reporter.account.clone());
        let action = Action { service, account, command: format!("user tfa add {user} --type webauthn") };
        Admin::new(self.store.clone(), acting_user, clock::unix_now, |_| {})
            .with_unproven_caller()
            .doing(action)
    }

    pub(super) fn begin(
        &self,
        errand: &Errand,
        password: &Secret,
        log: &mut dyn Conversation,
    ) -> Result<(Waiting, Begun), BrowserFault> {
        let mut begun = Begun::default();
        let waiting = match errand {
            Errand::KeyLogin { user, page_origin } => {
                let outcome = KeyLogin::begin(&self.login(), user, password, page_origin.as_deref(), log);
                if let Err(refusal) = &outcome {
                    self.report(user, Err(refusal), &self.first_factor());
                }
                let (login, request) = outcome?;
                begun.for_browser = request.to_string();
                begun.user_id = login.user_id().into();
                Waiting::Key(login)
            }
            Errand::OpenIdLogin { realm, redirect_url } => {
                let flow = BrowserFlow::start(self.store, self.store.domains()?.realm(realm)?, redirect_url)?;
                begun.for_browser = flow.url().into();
                begun.state = flow.state().into();
                Waiting::OpenId(flow)
            }
            Errand::KeyEnrolment { caller: acting_user, user, description, page_origin } => {
                let mut admin = self.admin(acting_user, user);
                if self.caller.is_some() {
                    // The service takes no client's word for root@pam.
                    admin = admin.with_proof(Proof::Lacking);
                }
                if admin.must_confirm(&Operation::ChangeFactors(user))? {
                    admin.confirm(|| Ok(password.clone()))?;
                }
                self.check_password_is_enough(acting_user, log)?;
                let enrolment = admin.begin_security_key(user, description, page_origin.as_deref())?;
                begun.for_browser = enrolment.browser_options().to_string();
                begun.user_id = user.into();
                Waiting::Enrolment { acting_user: acting_user.into(), proof: admin.proof(), enrolment }
            }
        };
        Ok((waiting, begun))
    }

    /// Through the service, a user who owes a second factor must also have logged in at the same client.
    fn check_password_is_enough(&self, user: &str, log: &mut dyn Conversation) -> Result<(), BrowserFault> {
        let Some(caller) = self.caller else { return Ok(()) };
        if !witness::has_seen_whole_login(caller, user) && self.login().owes_factor(user, log)? {
            return Err(
                Error::denied(format!("log {user} in first, with the second factor or a ticket")).into()
            );
        }
        Ok(())
    }

    pub(super) fn finish(
        &self,
        waiting: Waiting,
        answer: &str,
        log: &mut dyn Conversation,
    ) -> Result<Name, BrowserFault> {
        match waiting {
            Waiting::Key(login) => {
                let user = login.user_id().to_owned();
                let outcome = login.finish(&self.login(), Answer::from_browser(answer)?, log);
                let mut method = self.first_factor();
                method.add(Offered::SecurityKey);
                self.conclude(&user, outcome, &method)
            }
            Waiting::OpenId(flow) => self.conclude(
                "",
                self.login().finish_browser_flow(flow, answer, log),
                &Method::of(Offered::OpenId),
            ),
            Waiting::Enrolment { acting_user, proof, enrolment } => {
                let user = Name::from(&*enrolment.user_id);
                let admin = self.admin(&acting_user, &user).with_proof(proof);
                admin.add_security_key(enrolment, Registration::Browser(answer))?;
                Ok(user)
            }
        }
    }

    /// That of a login with a security key.
    fn first_factor(&self) -> Method {
        if self.options.second_factor_only { Method::default() } else { Method::of(Offered::Password) }
    }

    fn report(&self, typed: &str, outcome: Result<&str, &Refusal>, method: &Method) {
        self.reporter.login(typed, outcome, Some(method));
        keeper::count(self.store, method, outcome.is_ok());
    }

    /// Logs how a login has ended.
    fn conclude(
        &self,
        typed: &str,
        outcome: Result<Name, Refusal>,
        method: &Method,
    ) -> Result<Name, BrowserFault> {
        self.report(typed, outcome.as_deref(), method);
        if let (Some(caller), Ok(user_id)) = (self.caller, &outcome) {
            witness::note_whole_login(caller, user_id);
        }
        Ok(outcome?)
    }
}

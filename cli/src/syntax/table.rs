//! The types of the command table, which drives parsing, help, completion and the manual page.

use libpveauth::Result;
use libpveauth::admin::Operation;

use super::Args;
use crate::context::Context;

pub type Run = fn(&Context, &Args) -> Result<()>;

/// What a command needs of its caller. [`Context`] sees to it.
#[derive(Clone, Copy)]
pub enum Needs {
    /// It only asks, and shows what the caller may see.
    Nothing,
    /// It makes a change that the caller's permissions allow.
    Permission,
    /// It can change a credential. The library says whether the caller must log in for this very operation.
    Confirmation(fn(&Args) -> Result<Operation<'_>>),
    Root,
}

pub struct Command {
    /// Its words, such as `user token add`.
    pub name: &'static str,
    pub about: &'static str,
    /// Written as in a usage line: `userid`, `[path]` if optional, `privilege...` for one or more.
    pub arguments: &'static [&'static str],
    own_options: &'static [Opt],
    shared_options: &'static [Opt],
    /// The option with which root's `--as` can give the caller's password.
    pub own_password: Option<&'static Opt>,
    /// It takes the [`OUTPUT_OPTIONS`].
    pub prints: bool,
    pub needs: Needs,
    /// Otherwise it runs in any account's own process.
    pub reads_files: bool,
    /// With the setting `short-names`, a user may be named without the realm.
    pub takes_short_names: bool,
    /// Only programs call it, so no listing shows it.
    pub is_unlisted: bool,
    pub run: Run,
}

impl Command {
    pub const fn new(name: &'static str, about: &'static str, run: Run) -> Self {
        Self {
            name,
            about,
            arguments: &[],
            own_options: &[],
            shared_options: &[],
            own_password: None,
            prints: false,
            needs: Needs::Root,
            reads_files: true,
            takes_short_names: true,
            is_unlisted: false,
            run,
        }
    }

    pub const fn arguments(mut self, arguments: &'static [&'static str]) -> Self {
        self.arguments = arguments;
        self
    }

    pub const fn options(mut self, options: &'static [Opt]) -> Self {
        self.own_options = options;
        self
    }

    /// Options that it has in common with another command.
    pub const fn sharing(mut self, options: &'static [Opt]) -> Self {
        self.shared_options = options;
        self
    }

    pub const fn prints(mut self) -> Self {
        self.prints = true;
        self
    }

    pub const fn own_password(mut self, option: &'static Opt) -> Self {
        self.own_password = Some(option);
        self
    }

    pub const fn needs(mut self, needs: Needs) -> Self {
        self.needs = needs;
        self
    }

    pub const fn without_files(mut self) -> Self {
        self.reads_files = false;
        self
    }

    /// For a command that makes a name, or reads it by a rule of its own.
    pub const fn with_names_as_typed(mut self) -> Self {
        self.takes_short_names = false;
        self
    }

    pub const fn unlisted(mut self) -> Self {
        self.is_unlisted = true;
        self
    }

    pub fn is_for_root(&self) -> bool {
        matches!(self.needs, Needs::Root)
    }

    /// Without the output and global options.
    pub fn specific_options(&self) -> impl Iterator<Item = &'static Opt> + Clone + use<> {
        self.shared_options.iter().chain(self.own_options).chain(self.own_password)
    }

    pub fn all_options(&self) -> impl Iterator<Item = &'static Opt> + Clone + use<> {
        self.specific_options().chain(self.output_options())
    }

    /// An option of its own, such as one with more formats, takes the place of the common one of that name.
    pub fn output_options(&self) -> impl Iterator<Item = &'static Opt> + Clone + use<> {
        let (common, own) = (if self.prints { OUTPUT_OPTIONS } else { &[] }, self.own_options);
        common.iter().filter(move |option| own.iter().all(|own| own.name != option.name))
    }

    pub fn usage(&self) -> String {
        usage(self.name, self.arguments)
    }
}

pub fn usage(name: &str, arguments: &[&str]) -> String {
    let arguments = arguments.iter().map(|argument| format!(" {}", argument.to_uppercase()));
    format!("{name}{}", arguments.collect::<String>())
}

/// `[path]` and `privilege...` without their marks.
pub fn argument_name(argument: &str) -> &str {
    argument.trim_matches(['[', ']', '.'])
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Bare, or with one of the words for yes and no.
    Flag,
    /// With the placeholder that help shows.
    Text(&'static str),
    /// Split at commas, semicolons and white space; repeats add up.
    List(&'static str),
    Choice(&'static [&'static str]),
    /// Asked for when it has no value.
    Password,
    /// For Proxmox to judge. It takes the next word unless that is an option, and is `1` without one.
    Open,
}

#[derive(Clone, Copy)]
pub struct Opt {
    pub name: &'static str,
    pub kind: Kind,
    pub about: &'static str,
}

impl Opt {
    pub const fn flag(name: &'static str, about: &'static str) -> Self {
        Self { name, kind: Kind::Flag, about }
    }

    pub const fn text(name: &'static str, placeholder: &'static str, about: &'static str) -> Self {
        Self { name, kind: Kind::Text(placeholder), about }
    }

    pub const fn list(name: &'static str, placeholder: &'static str, about: &'static str) -> Self {
        Self { name, kind: Kind::List(placeholder), about }
    }

    pub const fn choice(name: &'static str, choices: &'static [&'static str], about: &'static str) -> Self {
        Self { name, kind: Kind::Choice(choices), about }
    }

    pub const fn password(name: &'static str, about: &'static str) -> Self {
        Self { name, kind: Kind::Password, about }
    }

    pub fn usage(&self) -> String {
        let name = self.name;
        match self.kind {
            Kind::Flag | Kind::Open => format!("--{name} [0|1]"),
            Kind::Text(placeholder) => format!("--{name} {placeholder}"),
            Kind::List(placeholder) => format!("--{name} {placeholder},..."),
            Kind::Choice(choices) => format!("--{name} {}", choices.join("|")),
            Kind::Password => format!("--{name} [PASSWORD]"),
        }
    }
}

pub const GLOBAL_OPTIONS: &[Opt] = &[
    Opt::text("config-dir", "DIR", "Use this directory instead of /etc/pve"),
    Opt::text("state-dir", "DIR", "Use this directory instead of /var/lib/pveauth"),
    Opt::text("as", "USERID", "Act with the permissions of this user instead of root@pam"),
];

pub const OUTPUT_OPTIONS: &[Opt] = &[
    Opt::choice("output-format", &["text", "json", "json-pretty", "yaml"], "The default is text"),
    Opt::flag("noborder", "Draw tables without lines"),
    Opt::flag("noheader", "Leave out the column titles"),
    Opt::flag("quiet", "Print nothing"),
    Opt::flag("human-readable", "Accepted for pveum's sake; it changes nothing"),
];

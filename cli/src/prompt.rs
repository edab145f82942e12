//! Questions: a prompt on a terminal, else the next line of standard input.

use libpveauth::login::Echo;
use libpveauth::service::command::Input;
use libpveauth::{Error, Result, Secret};

use crate::console;
use crate::syntax::Args;

pub fn is_interactive() -> bool {
    console::current().terminal().input
}

/// An answer that is shown as it is typed.
pub fn line(prompt: &str) -> Result<String> {
    let answer = console::current().read(Input::Line(prompt.into(), Echo::On))?;
    answer.text().map(str::to_owned).ok_or_else(|| Error::invalid("the answer is not UTF-8"))
}

/// An answer that is not shown.
pub fn secret(prompt: &str) -> Result<Secret> {
    console::current().read(Input::Line(prompt.into(), Echo::Off))
}

/// Asks twice on a terminal.
pub fn new_password() -> Result<Secret> {
    let password = secret("Enter new password: ")?;
    if is_interactive() && secret("Retype new password: ")? != password {
        return Err(Error::invalid("the passwords do not match"));
    }
    Ok(password)
}

/// As [`new_password`]. pveum reads it twice from a pipe too, so a second line, if one comes, must agree.
pub fn repeated_password() -> Result<Secret> {
    let password = new_password()?;
    if !is_interactive() && console::current().read(Input::FurtherLine).is_ok_and(|again| again != password) {
        return Err(Error::invalid("the passwords do not match"));
    }
    Ok(password)
}

/// The value of `--password`, which is asked for if the option stands alone.
pub fn password_option(args: &Args) -> Result<Option<Secret>> {
    match args.text("password") {
        None if args.has("password") => new_password().map(Some),
        typed => Ok(typed.map(Secret::new)),
    }
}

/// Asks after a plan has been shown, unless `--yes` was given.
pub fn may_go_on(args: &Args) -> Result<bool> {
    let unanswered = |cause| Error::invalid(format_args!("{cause}; give --yes to go on"));
    Ok(args.is_on("yes") || confirm("Go on?").map_err(unanswered)?)
}

/// Only `y` and `yes` agree.
pub fn confirm(question: &str) -> Result<bool> {
    let answer = line(&format!("{question} [y/N] "))?;
    Ok(matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes"))
}

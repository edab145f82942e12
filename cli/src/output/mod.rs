//! Everything that is printed. Text from files and servers never reaches a terminal as control codes.

mod answer;
mod csv;
mod json;
pub mod monitors;
pub mod render;
mod table;
mod yaml;

use std::borrow::Cow;
use std::fmt::Display;

use libpveauth::format::times;
use libpveauth::service::command::Stream;
use libpveauth::{Error, Result};
use serde::Serialize;
use serde_json::Value;
use table::Style;

use crate::console;
use crate::syntax::Args;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Text,
    Json,
    PrettyJson,
    Yaml,
    Nothing,
}

/// Prints a result as the output options ask.
pub struct Output {
    format: Format,
    style: Style,
    /// Sizes and times in an answer of the API are spelt for a person.
    renders: bool,
}

impl Output {
    pub fn new(args: &Args) -> Self {
        let format = match args.text("output-format") {
            _ if args.is_on("quiet") => Format::Nothing,
            Some("json") => Format::Json,
            Some("json-pretty") => Format::PrettyJson,
            Some("yaml") => Format::Yaml,
            _ => Format::Text,
        };
        let (border, header) = (!args.is_on("noborder"), !args.is_on("noheader"));
        let style = Style { border, header, terminal: console::current().terminal().output };
        Self { format, style, renders: args.flag("human-readable") != Some(false) }
    }

    /// As [`Self::new`], but tables have lines and titles only if the options ask for them.
    pub fn plain(args: &Args) -> Self {
        let mut output = Self::new(args);
        output.style.border = args.flag("noborder") == Some(false);
        output.style.header = args.flag("noheader") == Some(false);
        output
    }

    pub fn pretty_json() -> Self {
        Self { format: Format::PrettyJson, ..Self::new(&Args::default()) }
    }

    pub fn is_text(&self) -> bool {
        self.format == Format::Text
    }

    /// A list or a record as JSON or YAML; for text, whatever `as_text` prints.
    pub fn either(&self, data: &impl Serialize, as_text: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.is_text() {
            return as_text();
        }
        let data = to_value(data)?;
        self.document(data.is_array(), members(&data).into_iter())
    }

    /// As [`Self::either`], for a list that may be long.
    pub fn each<R: Serialize>(&self, records: &[R], as_text: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.is_text() {
            as_text()
        } else {
            self.document(true, records.iter().map(|record| (None, record)))
        }
    }

    /// A list of records; as text, a table of the fields that `columns` name.
    pub fn list<R: Serialize>(&self, columns: &[&str], records: &[R]) -> Result<()> {
        self.dated_list(columns, &[], records)
    }

    /// As [`Self::list`], for a table that pveum does not have. As text, the Unix times in `time_columns` are dates.
    pub fn dated_list<R: Serialize>(
        &self,
        columns: &[&str],
        time_columns: &[&str],
        records: &[R],
    ) -> Result<()> {
        let spell = |column, value: &Value| match value.as_i64() {
            Some(0) if time_columns.contains(&column) => String::new(),
            Some(time) if time_columns.contains(&column) => times::show(time),
            _ => cell(value),
        };
        self.each(records, || {
            let row = |record| {
                let record = to_value(record)?;
                Ok(columns.iter().map(|&column| spell(column, &record[column])).collect())
            };
            self.table(columns, &records.iter().map(row).collect::<Result<Vec<_>>>()?)
        })
    }

    /// A list or a map as JSON or YAML, one member at a time: as a whole it could take much memory.
    pub fn document<'k>(
        &self,
        is_list: bool,
        members: impl Iterator<Item = (Option<&'k str>, impl Serialize)>,
    ) -> Result<()> {
        if self.format == Format::Nothing {
            return Ok(());
        }
        let ([open, close], is_yaml) = (json::brackets(is_list), self.format == Format::Yaml);
        let depth = (self.format == Format::PrettyJson).then_some(0);
        let mut members = members.enumerate().peekable();
        if members.peek().is_none() {
            return write(&format!("{}{open}{close}\n", if is_yaml { "--- " } else { "" }));
        }
        let mut pending = String::from(if is_yaml { "---\n" } else { open });
        for (index, (key, data)) in members {
            let member = (key, &to_value(&data)?);
            pending +=
                &if is_yaml { yaml::member(member, 0) } else { json::member(member, index == 0, depth) };
            write_if_long(&mut pending)?;
        }
        if !is_yaml {
            pending += &format!("{}{close}\n", json::line_break(depth));
        }
        write(&pending)
    }

    /// One record; as text, a table of keys and values.
    pub fn record(&self, record: &impl Serialize) -> Result<()> {
        self.either(record, || {
            let record = to_value(record)?;
            let fields = record.as_object().into_iter().flatten();
            let rows: Vec<_> = fields.map(|(key, value)| vec![key.clone(), cell(value)]).collect();
            self.table(&["key", "value"], &rows)
        })
    }

    /// Without rows, nothing is printed.
    pub fn table(&self, columns: &[&str], rows: &[Vec<impl AsRef<str>>]) -> Result<()> {
        table::print(columns, rows, self.style)
    }
}

/// An item of a list, or a key and its value.
type Member<'a> = (Option<&'a str>, &'a Value);

fn members(value: &Value) -> Vec<Member<'_>> {
    let items = value.as_array().into_iter().flatten().map(|item| (None, item));
    items
        .chain(value.as_object().into_iter().flatten().map(|(key, field)| (Some(key.as_str()), field)))
        .collect()
}

/// Keys come out sorted, as `pveum` has them.
fn to_value(data: &impl Serialize) -> Result<Value> {
    serde_json::to_value(data).map_err(Error::invalid)
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// One line on standard output; a newline within it is shown as `\n`.
pub fn line(line: impl Display) -> Result<()> {
    write(&format!("{}\n", printable(&line.to_string())))
}

/// Lines on standard output, as they are.
pub fn text(text: &str) -> Result<()> {
    write(&printable_lines(text))
}

/// Proxmox's text on standard output. Its tabs and the carriage returns of its progress bars pass.
pub fn relayed(text: &str) -> Result<()> {
    let needs_escape = |c| !matches!(c, '\n' | '\t' | '\r') && is_unprintable(c);
    write(&escape(text, needs_escape, |c| c.escape_default().to_string()))
}

/// Lines for a person, on standard error.
pub fn note(note: impl Display) {
    let _ = console::current().write(Stream::Errors, printable_lines(&format!("{note}\n")).as_bytes());
}

pub fn warn(warning: impl Display) {
    note(format_args!("warning: {}", printable(&warning.to_string())));
}

fn write_if_long(pending: &mut String) -> Result<()> {
    if pending.len() >= 32 << 10 {
        write(pending)?;
        pending.clear();
    }
    Ok(())
}

fn write(text: &str) -> Result<()> {
    console::current().write(Stream::Output, text.as_bytes())
}

/// Control codes, line separators, and the marks that reorder text on the screen.
fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with escapes such as `\n` and `\u{1b}` for what a terminal would act on.
pub fn printable(text: &str) -> Cow<'_, str> {
    escape(text, is_unprintable, |c| c.escape_default().to_string())
}

pub fn printable_lines(text: &str) -> Cow<'_, str> {
    escape(text, |c| c != '\n' && is_unprintable(c), |c| c.escape_default().to_string())
}

fn escape(text: &str, needs_it: impl Fn(char) -> bool, spell: impl Fn(char) -> String) -> Cow<'_, str> {
    if !text.contains(&needs_it) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if needs_it(c) { escaped += &spell(c) } else { escaped.push(c) }
    }
    escaped.into()
}

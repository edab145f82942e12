//! YAML in `pveum`'s block layout.

use serde_json::Value;

use super::{is_unprintable, json};

pub fn document(value: &Value) -> String {
    let mut text = String::from("---");
    write_nested(&mut text, value, 0);
    text
}

/// Continues a line that ends in `---` or `key:`.
fn write_nested(text: &mut String, value: &Value, indent: usize) {
    if is_block(value) {
        *text += &format!("\n{:indent$}", "");
    } else {
        text.push(' ');
    }
    write_value(text, value, indent);
}

/// The first line's indent is already written.
fn write_value(text: &mut String, value: &Value, indent: usize) {
    let margin = |index| if index == 0 { String::new() } else { " ".repeat(indent) };
    match value {
        Value::Array(items) if is_block(value) => {
            for (index, item) in items.iter().enumerate() {
                *text += &(margin(index) + "- ");
                write_value(text, item, indent + 2);
            }
        }
        Value::Object(fields) if is_block(value) => {
            for (index, (key, field)) in fields.iter().enumerate() {
                *text += &format!("{}{}:", margin(index), string(key));
                write_nested(text, field, if field.is_array() { indent } else { indent + 2 });
            }
        }
        Value::Null => *text += "~\n",
        Value::String(content) => *text += &(string(content) + "\n"),
        _ => *text += &json::compact(value),
    }
}

fn is_block(value: &Value) -> bool {
    value.as_array().is_some_and(|items| !items.is_empty())
        || value.as_object().is_some_and(|fields| !fields.is_empty())
}

fn string(text: &str) -> String {
    if text.contains(|c| is_unprintable(c) || matches!(c, '\u{feff}' | '\u{fffe}' | '\u{ffff}')) {
        json::one_line(&text.into()).replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff")
    } else if reads_back_unquoted(text) {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', "''"))
    }
}

fn reads_back_unquoted(text: &str) -> bool {
    const KEYWORDS: [&str; 9] = ["null", "true", "false", "yes", "no", "on", "off", "y", "n"];
    // Numbers, dates and times start with a digit too, but never have an `@` or a UUID's four hyphens.
    let is_id = text.contains('@') || text.len() == 36 && text.matches('-').count() == 4;
    text.starts_with(|c: char| c.is_alphabetic() || c == '/' || c.is_ascii_digit() && is_id)
        && !text.ends_with([' ', ':'])
        && !text.contains(": ")
        && !text.contains(" #")
        && !KEYWORDS.iter().any(|keyword| text.eq_ignore_ascii_case(keyword))
}

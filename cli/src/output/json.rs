//! JSON in `pveum`'s two layouts.

use serde_json::Value;

use super::{escape, is_unprintable};

const INDENT: &str = "   ";

pub fn compact(value: &Value) -> String {
    one_line(value) + "\n"
}

/// JSON itself lets DEL and the 8-bit control codes through.
pub fn one_line(value: &Value) -> String {
    escape(&value.to_string(), is_unprintable, |c| format!("\\u{:04x}", u32::from(c))).into_owned()
}

pub fn pretty(value: &Value) -> String {
    let mut text = String::new();
    write_pretty(&mut text, value, 0);
    text + "\n"
}

fn write_pretty(text: &mut String, value: &Value, depth: usize) {
    let (open, close, members): (_, _, Vec<_>) = match value {
        Value::Array(items) if !items.is_empty() => {
            ('[', ']', items.iter().map(|item| (None, item)).collect())
        }
        Value::Object(fields) if !fields.is_empty() => {
            ('{', '}', fields.iter().map(|(key, field)| (Some(key.as_str()), field)).collect())
        }
        _ => return text.push_str(&one_line(value)),
    };
    text.push(open);
    for (index, (key, member)) in members.into_iter().enumerate() {
        *text += if index == 0 { "\n" } else { ",\n" };
        *text += &INDENT.repeat(depth + 1);
        if let Some(key) = key {
            *text += &(one_line(&key.into()) + " : ");
        }
        write_pretty(text, member, depth + 1);
    }
    text.push('\n');
    *text += &INDENT.repeat(depth);
    text.push(close);
}

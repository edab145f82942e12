//! JSON in `pveum`'s two layouts.

use serde_json::Value;

use super::{Member, escape, is_unprintable};

const INDENT: &str = "   ";

/// JSON itself lets DEL and the 8-bit control codes through.
pub fn one_line(value: &Value) -> String {
    escape(&value.to_string(), is_unprintable, |c| format!("\\u{:04x}", u32::from(c))).into_owned()
}

/// What stands between the brackets for one member; `depth` is `None` in the compact layout.
pub fn member((key, value): Member<'_>, is_first: bool, depth: Option<usize>) -> String {
    let mut text = String::from(if is_first { "" } else { "," });
    text += &line_break(depth.map(|depth| depth + 1));
    if let Some(key) = key {
        text += &(one_line(&key.into()) + if depth.is_some() { " : " } else { ":" });
    }
    let members = depth.map(|_| super::members(value)).unwrap_or_default();
    if members.is_empty() {
        return text + &one_line(value);
    }
    let ([open, close], inner) = (brackets(value.is_array()), depth.map(|depth| depth + 1));
    text += open;
    text.extend(members.into_iter().enumerate().map(|(index, each)| member(each, index == 0, inner)));
    text + &line_break(inner) + close
}

pub fn brackets(is_list: bool) -> [&'static str; 2] {
    if is_list { ["[", "]"] } else { ["{", "}"] }
}

pub fn line_break(depth: Option<usize>) -> String {
    depth.map(|depth| format!("\n{}", INDENT.repeat(depth))).unwrap_or_default()
}

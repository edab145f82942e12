//! Search filters, from the forms that Proxmox accepts to the strict one of RFC 4515.

use crate::format::text::split_list;

/// Entries that match `custom`, if there is one, and have one of `classes`, a list.
pub fn combine(custom: Option<&str>, classes: &str) -> String {
    let classes: String = split_list(classes).map(|class| format!("(objectClass={class})")).collect();
    match custom.map(strict) {
        Some(custom) if custom.starts_with('(') => format!("(&{custom}(|{classes}))"),
        Some(custom) => format!("(&({custom})(|{classes}))"),
        None => format!("(|{classes})"),
    }
}

/// Drops the spaces between terms, and escapes a backslash that starts no hex pair, as in `CN=Doe\, Jo`.
fn strict(filter: &str) -> String {
    let (mut strict, mut in_term) = (String::new(), false);
    let mut characters = filter.chars();
    while let Some(character) = characters.next() {
        match (character, characters.as_str().as_bytes()) {
            ('\\', [high, low, ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                strict.push('\\')
            }
            ('\\', [special @ (b'(' | b')' | b'*' | b'\\'), ..]) => {
                strict += &format!("\\{special:02x}");
                characters.next();
            }
            ('\\', _) => strict += "\\5c",
            (' ' | '\t', _) if !in_term => {}
            _ => strict.push(character),
        }
        in_term = match character {
            '(' | ')' => false,
            '&' | '|' | '!' | ' ' | '\t' => in_term,
            _ => true,
        };
    }
    strict
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outer_brackets_are_optional() {
        for custom in ["&(a=1)(b=2)", "(&(a=1)(b=2))", " ( & (a=1) (b=2) )"] {
            assert_eq!(combine(Some(custom), "x, y"), "(&(&(a=1)(b=2))(|(objectClass=x)(objectClass=y)))");
        }
    }

    #[test]
    fn values_keep_their_meaning() {
        assert_eq!(
            strict(r"(memberOf=CN=R & D\, Oslo \(old\)\2a)"),
            r"(memberOf=CN=R & D\5c, Oslo \28old\29\2a)"
        );
    }
}

//! CSV that a spreadsheet shows as it is, and does not run.

use ::csv::{QuoteStyle, WriterBuilder};
use libpveauth::{Error, Result};

use super::{Format, Output, printable, write};

impl Output {
    /// Unlike a table, it has its titles even without rows.
    pub fn csv(&self, columns: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Result<()> {
        if self.format == Format::Nothing {
            return Ok(());
        }
        let titles = self.style.header.then(|| columns.iter().map(|&title| title.to_owned()).collect());
        let mut writer = WriterBuilder::new().quote_style(QuoteStyle::NonNumeric).from_writer(Vec::new());
        for row in titles.into_iter().chain(rows) {
            writer.write_record(row.iter().map(|cell| inert(cell))).map_err(Error::invalid)?;
        }
        write(&String::from_utf8_lossy(&writer.into_inner().map_err(Error::invalid)?))
    }
}

/// Puts an apostrophe before what would start a formula. In much of Europe a cell also starts after a semicolon.
fn inert(cell: &str) -> String {
    let is_formula = |part: &str| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    };
    let guarded = |part: &str| if is_formula(part) { format!("'{part}") } else { part.to_owned() };
    printable(cell).split(';').map(guarded).collect::<Vec<_>>().join(";")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_start_a_formula_is_changed() {
        for (cell, shown) in [
            ("joe@pve", "joe@pve"),
            ("key+totp; a-b=c", "key+totp; a-b=c"),
            ("=1+1", "'=1+1"),
            (" \"@SUM(A1)", "' \"@SUM(A1)"),
            ("a;-1; +2", "a;'-1;' +2"),
            ("\t=1\r\n=2", "\\t=1\\r\\n=2"),
        ] {
            assert_eq!(inert(cell), shown);
        }
    }
}

//! Dates and lengths of time, as people type and read them. A date is in this node's time zone.

use chrono::{DateTime, Local, NaiveDate, NaiveDateTime, TimeDelta, TimeZone};

use super::text::trim;
use crate::names::is_number;
use crate::{Error, Result};

const SHOWN: &str = "%Y-%m-%d %H:%M:%S";
const WITH_TIME_OF_DAY: [&str; 4] = [SHOWN, "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M"];

/// The seconds in `90s`, `30m`, `48h` or `90d`. Only 0 needs no unit.
pub fn parse_length(text: &str) -> Result<u64> {
    let (number, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let seconds = match (number.parse::<u32>().map(u64::from), trim(unit)) {
        (Ok(0), "") => 0,
        (Ok(count), "s") => count,
        (Ok(count), "m" | "min") => count * 60,
        (Ok(count), "h") => count * 3600,
        (Ok(count), "d") => count * 86_400,
        _ => {
            return Err(Error::invalid(format_args!(
                "'{}' is not a length of time: give a number with s, m, h or d, such as 48h or 90d",
                text.escape_debug()
            )));
        }
    };
    Ok(seconds)
}

/// The Unix time of an expiry, which is its last second. So a date includes its day, and `never` is 0.
pub fn parse_moment(text: &str) -> Result<i64> {
    parse_moment_in(&Local, trim(text))
}

fn parse_moment_in(zone: &impl TimeZone, text: &str) -> Result<i64> {
    if let Some(date) = date_without_dashes(text) {
        return Err(Error::invalid(format_args!(
            "'{text}' looks like a date, but as a number it would mean a Unix time in 1970: write {date}"
        )));
    }
    if let Ok(unix_time) = text.parse() {
        return Ok(unix_time);
    }
    if text == "never" {
        return Ok(0);
    }
    let with_offset = DateTime::parse_from_rfc3339(text).ok().map(|time| time.timestamp());
    // An expiry of 0 would be none at all.
    let unix_time = with_offset.or_else(|| in_zone(zone, local_time(text)?)).filter(|&time| time > 0);
    unix_time.ok_or_else(|| {
        Error::invalid(format_args!(
            "'{}' is not a number or a date: give one such as 2027-01-31 or '2027-01-31 18:00', a Unix time, or 0 for never",
            text.escape_debug()
        ))
    })
}

/// Such as 20270131.
fn date_without_dashes(text: &str) -> Option<NaiveDate> {
    let is_likely = text.len() == 8 && is_number(text) && text.starts_with('2');
    NaiveDate::parse_from_str(text, "%Y%m%d").ok().filter(|_| is_likely)
}

fn local_time(text: &str) -> Option<NaiveDateTime> {
    // The parser would take 31-01-27 for a day of the year 31.
    text.split_once('-').filter(|(year, _)| year.len() == 4 && is_number(year))?;
    match NaiveDate::parse_from_str(text, "%Y-%m-%d") {
        Ok(date) => date.and_hms_opt(23, 59, 59),
        Err(_) => WITH_TIME_OF_DAY.iter().find_map(|format| NaiveDateTime::parse_from_str(text, format).ok()),
    }
}

/// Where summer time repeats or skips an hour, an expiry comes early and not late.
fn in_zone(zone: &impl TimeZone, time: NaiveDateTime) -> Option<i64> {
    let earliest = |time| zone.from_local_datetime(&time).earliest();
    Some(earliest(time).or_else(|| earliest(time - TimeDelta::hours(1)))?.timestamp())
}

/// A Unix time as [`parse_moment`] reads it back.
pub fn show(unix_time: i64) -> String {
    match DateTime::from_timestamp(unix_time, 0) {
        Some(time) => time.with_timezone(&Local).format(SHOWN).to_string(),
        None => unix_time.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use chrono::FixedOffset;

    use super::*;

    fn moment(text: &str) -> Result<i64> {
        parse_moment_in(&FixedOffset::east_opt(3600).unwrap(), text)
    }

    #[test]
    fn a_length_needs_its_unit() {
        let lengths = ["0", "90s", "30m", "5 min", "48h", "365d"].map(|text| parse_length(text).unwrap());
        assert_eq!(lengths, [0, 90, 1800, 300, 172_800, 31_536_000]);
        for text in ["", "48", "h", "-1h", "1.5h", "1h30m", "1M", "99999999999d"] {
            assert!(parse_length(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_date_ends_with_its_day_in_the_zone() {
        for (text, meant) in [
            ("2027-01-31", 1_801_436_399),
            ("2027-1-31", 1_801_436_399),
            ("2027-01-31 18:00", 1_801_414_800),
            ("2027-01-31T18:00:05", 1_801_414_805),
            ("2027-01-31T18:00:00Z", 1_801_418_400),
            ("2027-01-31T18:00:00-05:00", 1_801_436_400),
            ("never", 0),
        ] {
            assert_eq!(moment(text), Ok(meant), "{text}");
        }
    }

    #[test]
    fn a_number_is_a_unix_time_unless_it_spells_a_date() {
        for number in [0, 1, -1, 86_400, 20_271_331, 1_801_436_399, 9_999_999_999] {
            assert_eq!(moment(&number.to_string()), Ok(number));
        }
        assert!(moment("20270131").unwrap_err().to_string().ends_with("write 2027-01-31"));
    }

    #[test]
    fn nothing_is_guessed_and_no_date_means_never() {
        for text in
            ["", "01/02/2027", "31.01.2027", "27-01-31", "2027-02-30", "2027-01", "30d", "1970-01-01 01:00"]
        {
            assert!(moment(text).is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_shown_can_be_typed() {
        for unix_time in [1_801_436_399, 1_814_400_000, i64::MAX] {
            assert_eq!(parse_moment(&show(unix_time)), Ok(unix_time));
        }
    }
}

//! Single values of the API, as Proxmox's commands spell them.

use chrono::DateTime;
use libpveauth::format::times;
use serde_json::Value;

use super::cell;

const TIME_FORMAT: &str = "%Y-%m-%d %H:%M:%S";

/// As Perl prints it: nothing for a missing value, and a digit for a truth.
pub fn text(value: &Value) -> String {
    value.as_bool().map_or_else(|| cell(value), |truth| u8::from(truth).to_string())
}

/// Numbers sometimes come as strings. What is neither counts as 0.
pub fn number(value: &Value) -> f64 {
    value.as_f64().or_else(|| value.as_str()?.parse().ok()).unwrap_or(0.0)
}

pub fn is_true(value: &Value) -> bool {
    !matches!(text(value).as_str(), "" | "0")
}

/// The items of a list; none of anything else.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn local_time(value: &Value) -> String {
    times::show(number(value) as i64)
}

/// `value` by the `renderer` that the schema names, if we know it.
pub(super) fn by_name(renderer: &str, value: &Value) -> Option<String> {
    Some(match renderer {
        "bytes" => bytes(number(value)),
        "duration" => duration(number(value).round() as u64),
        "fraction_as_percentage" => format!("{:.2}%", number(value) * 100.0),
        "timestamp" => local_time(value),
        "timestamp_gmt" => DateTime::from_timestamp(number(value) as i64, 0)?.format(TIME_FORMAT).to_string(),
        "yaml" if super::members(value).is_empty() => super::yaml::scalar(value),
        "yaml" => super::members(value).into_iter().map(|member| super::yaml::member(member, 0)).collect(),
        _ => return None,
    })
}

fn bytes(mut amount: f64) -> String {
    let mut unit = "B";
    for larger in ["KiB", "MiB", "GiB", "TiB", "PiB"] {
        if amount < 1024.0 {
            break;
        }
        (amount, unit) = (amount / 1024.0, larger);
    }
    format!("{amount:.2} {unit}")
}

/// Seconds are left out from a day on, and minutes from a week on.
fn duration(seconds: u64) -> String {
    const DAY: u64 = 86_400;
    const WEEK: u64 = 7 * DAY;
    let parts = [
        (seconds / WEEK, 'w'),
        (seconds % WEEK / DAY, 'd'),
        (seconds % DAY / 3600, 'h'),
        (if seconds < WEEK { seconds % 3600 / 60 } else { 0 }, 'm'),
        (if seconds < DAY { seconds % 60 } else { 0 }, 's'),
    ];
    let spelt: Vec<_> =
        parts.iter().filter(|part| part.0 > 0).map(|(n, unit)| format!("{n}{unit}")).collect();
    if spelt.is_empty() { "0s".to_owned() } else { spelt.join(" ") }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::by_name;

    #[test]
    fn each_renderer_spells_as_proxmox_does() {
        for (renderer, value, spelt) in [
            ("bytes", json!(1023), "1023.00 B"),
            ("bytes", json!("1024"), "1.00 KiB"),
            ("bytes", json!(270_553_174_016_u64), "251.97 GiB"),
            ("duration", json!(0), "0s"),
            ("duration", json!(3601), "1h 1s"),
            ("duration", json!(90_061), "1d 1h 1m"),
            ("duration", json!(694_861), "1w 1d 1h"),
            ("fraction_as_percentage", json!(0.0681), "6.81%"),
            ("timestamp_gmt", json!(1_798_189_065), "2026-12-25 08:57:45"),
            ("yaml", json!({"a": [1]}), "a:\n- 1\n"),
        ] {
            assert_eq!(by_name(renderer, &value).as_deref(), Some(spelt));
        }
        assert_eq!(by_name("of a later release", &json!(1)), None);
    }
}

//! Dates and times, which serialize as ISO 8601 text.
//!
//! That text does not sort by time: `…:00Z` comes after `…:00.5Z`, the year `+10000` before `2030`,
//! and offsets differ. So a key holds the moment as numbers, and makes the text again when it is read.

use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Timelike};

/// The kinds of text, each of which is read back as the same kind.
const DATE: u8 = 0;
const TIME: u8 = 1;
const LOCAL: u8 = 2;
const INSTANT: u8 = 3;

/// A kind, a day, a second of the day and a nanosecond.
pub(super) const LEN: usize = 13;

/// The bytes for `text`, if it is a date, a time or both. An instant is taken to UTC, since equal
/// instants are one key whatever their offsets.
pub(super) fn encode(text: &str) -> Option<[u8; LEN]> {
    let (kind, moment) = if let Ok(instant) = text.parse::<DateTime<FixedOffset>>() {
        (INSTANT, instant.naive_utc())
    } else if let Ok(local) = text.parse::<NaiveDateTime>() {
        (LOCAL, local)
    } else if let Ok(date) = text.parse::<NaiveDate>() {
        (DATE, date.into())
    } else {
        (TIME, NaiveDate::default().and_time(text.parse().ok()?))
    };
    let day = moment.num_days_from_ce().cast_unsigned() ^ 1 << 31;
    let fields = [day, moment.num_seconds_from_midnight(), moment.nanosecond()];
    let mut bytes = [kind; LEN];
    bytes[1..].copy_from_slice(fields.map(u32::to_be_bytes).as_flattened());
    Some(bytes)
}

pub(super) fn decode([kind, fields @ ..]: [u8; LEN]) -> Option<String> {
    let field = |index: usize| u32::from_be_bytes(fields.as_chunks().0[index]);
    let date = NaiveDate::from_num_days_from_ce_opt((field(0) ^ 1 << 31).cast_signed())?;
    let time = NaiveTime::from_num_seconds_from_midnight_opt(field(1), field(2))?;
    match kind {
        DATE => Some(date.to_string()),
        TIME => Some(time.to_string()),
        LOCAL => Some(format!("{date}T{time}")),
        INSTANT => Some(format!("{date}T{time}Z")),
        _ => None,
    }
}

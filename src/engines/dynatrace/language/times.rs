//! The dates and times in global conditions. Each has its own zone, in which an instant is compared with it.

use std::cmp::Ordering;

use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

use super::super::reference::{DATE_TIME, DAY, TIME_OF_DAY};

pub const WEEK_DAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// A value of `key` as a date, a time and a zone. A day is taken at noon, and a time of day on an arbitrary date.
fn parse(key: &str, value: &str) -> Option<(Date, Time, Offset)> {
    const DATE_LENGTH: usize = "2027-01-31".len();
    let text = match key {
        DAY => value.split_at_checked(DATE_LENGTH).map(|(date, zone)| format!("{date}T12:00:00{zone}"))?,
        TIME_OF_DAY => format!("2000-01-01T{value}"),
        DATE_TIME => value.to_owned(),
        _ => return None,
    };
    let pieces = Pieces::parse(&text).ok()?;
    Some((pieces.date(), pieces.time()?, pieces.to_numeric_offset()?))
}

/// An instant at which `key` has this value.
pub fn instant(key: &str, value: &str) -> Option<Timestamp> {
    let (date, time, zone) = parse(key, value)?;
    zone.to_timestamp(date.to_datetime(time)).ok()
}

/// How an instant stands to a value of `key`. `None` if the value is malformed.
pub fn compare(key: &str, at: Timestamp, bound: &str) -> Option<Ordering> {
    let (date, time, zone) = parse(key, bound)?;
    let there = zone.to_datetime(at);
    Some(match key {
        DAY => there.date().cmp(&date),
        TIME_OF_DAY => there.time().cmp(&time),
        _ => there.cmp(&date.to_datetime(time)),
    })
}

/// In GMT, as Dynatrace has it.
pub fn week_day(at: Timestamp) -> &'static str {
    WEEK_DAYS[usize::from(Offset::UTC.to_datetime(at).weekday().to_monday_zero_offset().unsigned_abs())]
}

/// An example of the right form, if `key` takes a date or a time and `value` is not one.
pub fn form_missed(key: &str, value: &str) -> Option<&'static str> {
    let example = match key {
        DAY => "2027-01-31Z",
        TIME_OF_DAY => "09:00+01:00",
        DATE_TIME => "2027-01-31T17:00:00Z",
        _ => return None,
    };
    parse(key, value).is_none().then_some(example)
}

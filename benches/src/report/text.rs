//! Numbers and tables as text.

use std::fmt::Write;

use clap::ValueEnum;

/// A Markdown table, padded so that it also reads in a terminal.
pub fn markdown(header: &[&str], mut rows: Vec<Vec<String>>) -> String {
    rows.insert(0, header.iter().map(|&name| name.to_owned()).collect());
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).fold(3, usize::max);
    let widths: Vec<_> = (0..header.len()).map(width).collect();
    rows.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    let mut table = String::new();
    for row in rows {
        for (cell, width) in row.iter().zip(&widths) {
            write!(table, "| {cell:width$} ").expect("a string takes any write");
        }
        table.push_str("|\n");
    }
    table
}

/// A count to three digits, such as `1.25 M`.
pub fn si(count: f64) -> String {
    scaled(count, &["", " k", " M", " G"])
}

/// A time to three digits, such as `1.25 ms`.
pub fn duration(nanos: f64) -> String {
    scaled(nanos, &[" ns", " us", " ms", " s"])
}

/// A size in whole MiB.
pub fn mebibytes(bytes: f64) -> String {
    format!("{:.0} MiB", bytes / f64::from(1 << 20))
}

/// What `value` is called on the command line.
pub fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().expect("no variant is skipped").get_name().to_owned()
}

fn scaled(mut value: f64, mut units: &[&str]) -> String {
    while value >= 999.5 && units.len() > 1 {
        (value, units) = (value / 1000.0, &units[1..]);
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    let rounded: f64 = format!("{value:.decimals$}").parse().unwrap_or(value);
    format!("{rounded}{}", units[0])
}

/// A title as part of a file name.
pub(super) fn slug(title: &str) -> String {
    let words = title.split(|letter: char| !letter.is_ascii_alphanumeric());
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-")
}

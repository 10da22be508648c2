//! Standard output, for people and for programs.

use std::io::{self, Write};

/// Like `println!`, but a closed pipe is an error and not a panic.
pub fn line(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

pub fn json(value: &serde_json::Value) -> io::Result<()> {
    line(format_args!("{value:#}"))
}

pub fn table(rows: &[Vec<String>]) -> io::Result<()> {
    let width = |column| rows.iter().filter_map(|row| row.get(column)).map(String::len).max();
    let widths: Vec<_> = (0..).map_while(width).collect();
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        line(printable(cells.collect::<String>().trim_end()))
    })
}

/// Escapes control characters, so that text from elsewhere stays on its line and off the terminal's
/// controls.
pub fn printable(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    text.chars().map(escape).collect()
}

pub fn bytes(count: u64) -> String {
    let units = ["KiB", "MiB", "GiB", "TiB", "PiB"].into_iter().zip(1..);
    match units.take_while(|(_, power)| count >> (10 * power) > 0).last() {
        Some((unit, power)) => format!("{:.1} {unit}", count as f64 / 1024f64.powi(power)),
        None => format!("{count} B"),
    }
}

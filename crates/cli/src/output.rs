//! Standard output, for people and for programs.

use std::{
    io::{self, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

static IS_RESERVED: AtomicBool = AtomicBool::new(false);

/// From now on only JSON goes to standard output, and lines go to standard error.
pub fn reserve_for_json() {
    IS_RESERVED.store(true, Relaxed);
}

/// Like `println!`, but a closed pipe is an error and not a panic.
pub fn line(text: impl std::fmt::Display) -> io::Result<()> {
    if IS_RESERVED.load(Relaxed) {
        writeln!(io::stderr(), "{text}")
    } else {
        writeln!(io::stdout(), "{text}")
    }
}

pub fn json(value: &serde_json::Value) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable_json(&format!("{value:#}")))
}

pub fn table(rows: &[Vec<String>]) -> io::Result<()> {
    let rows: Vec<Vec<_>> =
        rows.iter().map(|row| row.iter().map(|it| printable(it)).collect()).collect();
    let width = |column| {
        rows.iter().filter_map(|row| Some(row.get::<usize>(column)?.chars().count())).max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        line(cells.collect::<String>().trim_end())
    })
}

/// Whether a character controls the terminal, breaks or reorders the line, or hides in it. The two
/// joiners are let through, since emoji and several scripts need them.
fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c,
            '\u{ad}' | '\u{61c}' | '\u{180e}' | '\u{200b}' | '\u{200e}' | '\u{200f}'
            | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}'
            | '\u{fff9}'..='\u{fffb}' | '\u{e0000}'..='\u{e007f}')
}

/// Escapes text from elsewhere, so that it stays on its line and shows as what it is.
pub fn printable(text: &str) -> String {
    let escape =
        |c: char| if is_unprintable(c) { c.escape_default().collect() } else { c.to_string() };
    text.chars().map(escape).collect()
}

/// The same for JSON, whose value stays as it is. serde_json escapes only the ASCII controls.
pub fn printable_json(json: &str) -> String {
    let escape = |c: char| match c != '\n' && is_unprintable(c) {
        true => c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect(),
        false => c.to_string(),
    };
    json.chars().map(escape).collect()
}

/// Says something on standard error that does not fail the command.
pub fn warn(text: &str) {
    eprintln!("warning: {}", printable(text));
}

pub fn bytes(count: u64) -> String {
    let units = ["KiB", "MiB", "GiB", "TiB", "PiB"].into_iter().zip(1..);
    match units.take_while(|(_, power)| count >> (10 * power) > 0).last() {
        Some((unit, power)) => format!("{:.1} {unit}", count as f64 / 1024f64.powi(power)),
        None => format!("{count} B"),
    }
}

/// Prints a JSON array one element at a time, so that one of any length takes little memory.
#[derive(Default)]
pub struct JsonArray {
    has_begun: bool,
}

impl JsonArray {
    pub fn push(
        &mut self,
        out: &mut impl io::Write,
        element: &serde_json::Value,
    ) -> io::Result<()> {
        let separator = if std::mem::replace(&mut self.has_begun, true) { "," } else { "[" };
        write!(out, "{separator}\n  {}", printable_json(&element.to_string()))
    }

    pub fn end(self, out: &mut impl io::Write) -> io::Result<()> {
        writeln!(out, "{}]", if self.has_begun { "\n" } else { "[" })
    }
}

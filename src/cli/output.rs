//! Printing. Text from manifests and engines stays text: it cannot move the cursor or change colours.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};
use std::sync::LazyLock;

use clap::ValueEnum;
use clap::builder::styling::{AnsiColor, Style};
use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const DOUBTFUL: Style = AnsiColor::Yellow.on_default().bold();
pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const STRONG: Style = Style::new().bold();
pub const FAINT: Style = AnsiColor::Blue.on_default();

/// `text` with its control characters spelt out, and those that reorder text too.
pub fn plain(text: impl Display) -> String {
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let text = text.to_string();
    if !text.contains(is_unsafe) {
        return text;
    }
    text.chars().map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// As [`plain`], in colour if standard output is a terminal that wants it.
pub fn paint(style: Style, text: impl Display) -> String {
    static IN_COLOUR: LazyLock<bool> = LazyLock::new(|| {
        std::io::stdout().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
            && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
    });
    if *IN_COLOUR { format!("{style}{}{style:#}", plain(text)) } else { plain(text) }
}

/// Prints as `write` goes, so that a long answer is never held in memory.
///
/// A reader that has gone, as `head` does, changes neither the answer nor the exit code.
pub fn stream(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn print(text: &str) -> anyhow::Result<()> {
    stream(|out| writeln!(out, "{}", text.trim_end_matches('\n')))
}

pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    stream(|out| serde_json::to_writer_pretty(&mut *out, value).map_err(io::Error::from).and_then(|()| writeln!(out)))
}

pub fn complain(message: &str) {
    note(&format!("error: {message}"));
}

/// Prints a note to standard error, so that the answer stays alone on standard output.
pub fn note(message: &str) {
    _ = writeln!(std::io::stderr().lock(), "{}", message.lines().map(plain).collect::<Vec<_>>().join("\n"));
}

/// A count with its noun: `1 error`, `2 errors`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

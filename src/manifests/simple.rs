//! A quick reader for the YAML that tools write: ASCII, blocks, and values that fit on their line.
//!
//! It knows no errors. On anything else it gives up, and the full parser reads the document. A property test holds the
//! two to the same values and positions.

use std::str::Split;

use serde_json::{Map, Value};

use super::layout::{Layout, Position};
use super::yaml::{Node, Piece, resolve};

const DEEPEST: usize = 20;
const LONGEST_KEY: usize = 250;

/// One document, which must be a mapping.
pub(super) fn document((lines_before, text): Piece<'_>) -> Option<Node> {
    if !text.bytes().fold(true, |printable, byte| printable & matches!(byte, b' '..=b'~' | b'\n')) {
        return None;
    }
    let mut reader = Reader { lines: text.split('\n'), number: lines_before, line: "", rest: "" };
    if text.starts_with("---\n") {
        reader.lines.next();
        reader.number = reader.number.saturating_add(1);
    }
    reader.next_line()?;
    let root = reader.mapping(0)?;
    reader.indent().is_none().then_some(root)
}

struct Reader<'a> {
    lines: Split<'a, char>,
    number: u32,
    line: &'a str,
    /// What is unread of the line. Between values it is empty only at the end of the document.
    rest: &'a str,
}

impl<'a> Reader<'a> {
    fn column(&self) -> usize {
        self.line.len() - self.rest.len()
    }

    fn indent(&self) -> Option<usize> {
        (!self.rest.is_empty()).then(|| self.column())
    }

    fn position(&self) -> Option<Position> {
        Some(Position { line: self.number, column: u32::try_from(self.column() + 1).ok()? })
    }

    fn at_end_of_line(&self) -> bool {
        let rest = self.rest.trim_ascii_start();
        let before = &self.line[..self.line.len() - rest.len()];
        rest.is_empty() || rest.starts_with('#') && (before.is_empty() || before.ends_with(' '))
    }

    /// Moves to the next line that has content. This one must have none left.
    fn next_line(&mut self) -> Option<()> {
        self.at_end_of_line().then_some(())?;
        while self.at_end_of_line() {
            let Some(line) = self.lines.next() else {
                self.rest = "";
                break;
            };
            (self.number, self.line, self.rest) = (self.number.saturating_add(1), line, line.trim_ascii_start());
        }
        Some(())
    }

    /// Takes `token`, and the spaces around it.
    fn take(&mut self, token: &str) -> bool {
        self.rest.trim_ascii_start().strip_prefix(token).map(|rest| self.rest = rest.trim_ascii_start()).is_some()
    }

    fn at_item(&self) -> bool {
        self.rest.starts_with("- ")
    }

    /// The key that comes next, if it is plain text.
    fn key(&self) -> Option<&'a str> {
        let length = self.rest.bytes().position(|byte| !(byte.is_ascii_alphanumeric() || b"_./-".contains(&byte)))?;
        let (key, after) = self.rest.split_at(length);
        let is_key = key.starts_with(|c: char| c.is_ascii_alphabetic()) && (after == ":" || after.starts_with(": "));
        (is_key && length <= LONGEST_KEY).then_some(key)
    }

    fn field(&mut self, fields: &mut Fields, value: impl FnOnce(&mut Self) -> Option<Node>) -> Option<()> {
        let (position, key) = (self.position()?, self.key()?);
        let Value::String(name) = resolve(key) else { return None };
        self.rest = self.rest[key.len() + 1..].trim_ascii_start();
        let (value, layout) = value(self)?;
        fields.1.push(layout.named(key, position));
        fields.0.insert(name, value).is_none().then_some(())
    }

    fn mapping(&mut self, depth: usize) -> Option<Node> {
        let (position, indent, mut fields) = (self.position()?, self.indent()?, Fields::default());
        while self.indent() >= Some(indent) {
            (depth < DEEPEST && self.column() == indent).then_some(())?;
            self.field(&mut fields, |reader| reader.value(indent, depth + 1))?;
        }
        Some((Value::Object(fields.0), Layout::new(position, fields.1)))
    }

    /// What follows a key that has this indent.
    fn value(&mut self, indent: usize, depth: usize) -> Option<Node> {
        if !self.at_end_of_line() {
            return self.last_on_line(depth);
        }
        self.next_line()?;
        match self.indent() {
            Some(next) if next >= indent && self.at_item() => self.sequence(depth),
            Some(next) if next > indent => self.mapping(depth),
            _ => Some(Node::default()),
        }
    }

    fn sequence(&mut self, depth: usize) -> Option<Node> {
        let (position, indent, mut items) = (self.position()?, self.indent(), Items::default());
        while self.indent() == indent && self.at_item() {
            self.take("-");
            items.extend([if self.key().is_some() { self.mapping(depth + 1) } else { self.last_on_line(depth + 1) }?]);
        }
        Some((Value::Array(items.0), Layout::new(position, items.1)))
    }

    fn last_on_line(&mut self, depth: usize) -> Option<Node> {
        let node = self.inline(depth)?;
        self.next_line().map(|()| node)
    }

    fn inline(&mut self, depth: usize) -> Option<Node> {
        let position = self.position().filter(|_| depth < DEEPEST)?;
        let (value, children) = if self.take("[") {
            let mut items = Items::default();
            self.until("]", |reader| reader.inline(depth + 1).map(|item| items.extend([item])))?;
            (Value::Array(items.0), items.1)
        } else if self.take("{") {
            let mut fields = Fields::default();
            self.until("}", |reader| reader.field(&mut fields, |reader| reader.inline(depth + 1)))?;
            (Value::Object(fields.0), fields.1)
        } else {
            (self.scalar()?, Vec::new())
        };
        Some((value, Layout::new(position, children)))
    }

    /// Reads parts with commas between them.
    fn until(&mut self, closing: &str, mut part: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        let mut is_first = true;
        while !self.take(closing) {
            (std::mem::take(&mut is_first) || self.take(",")).then_some(())?;
            part(self)?;
        }
        Some(())
    }

    fn scalar(&mut self) -> Option<Value> {
        let bytes = self.rest.as_bytes();
        if let quote @ (b'"' | b'\'') = *bytes.first()? {
            let (text, rest) = self.rest[1..].split_once(char::from(quote))?;
            self.rest = rest;
            return (!text.contains('\\')).then(|| text.into());
        }
        let is_plain = |i: &usize| match bytes[*i] {
            b':' => bytes.get(i + 1).is_some_and(|next| next.is_ascii_alphanumeric() || *next == b'/'),
            b' ' | b'_' | b'.' | b'/' | b'@' | b'*' | b'-' => true,
            other => other.is_ascii_alphanumeric(),
        };
        let text = self.rest[..(0..bytes.len()).take_while(is_plain).count()].trim_ascii_end();
        self.rest = &self.rest[text.len()..];
        bytes[0].is_ascii_alphanumeric().then(|| resolve(text))
    }
}

type Fields = (Map<String, Value>, Vec<Layout>);
type Items = (Vec<Value>, Vec<Layout>);

//! YAML to JSON as kubectl converts it (YAML 1.1 scalars, anchors and merge keys), with the position of every field.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use granit_parser::{Event, Parser, ScalarStyle, Span, StrInput, Tag};
use serde_json::{Map, Number, Value};

use super::layout::{Layout, Position};

const MAX_DEPTH: usize = 100;
/// The most that aliases may copy in one file, counting nodes and text. A few lines could otherwise expand to
/// gigabytes.
const MAX_BYTES_COPIED_BY_ALIASES: usize = 64 * 1024 * 1024;
const COST_OF_NODE: usize = 64;

#[derive(Debug, PartialEq)]
pub struct Error {
    pub position: Position,
    pub message: String,
    pub help: &'static str,
}

fn too_deep(position: Position) -> Error {
    Error {
        position,
        message: format!("this is nested more than {MAX_DEPTH} levels deep"),
        help: "no Kubernetes object needs that",
    }
}

pub(super) type Node = (Value, Layout);

/// Some of a file's text, after the number of lines that come before it.
pub type Piece<'a> = (u32, &'a str);

/// The pieces of a file that can be read apart. One that may have anchors stays whole, since they share a budget.
pub fn pieces(text: &str) -> Vec<Piece<'_>> {
    if text.contains('&') { vec![(0, text)] } else { parts(text).collect() }
}

/// Each document of a piece. As for kubectl, `---` always parts documents, so an error in one spares the others.
pub fn documents((offset, text): Piece<'_>) -> impl Iterator<Item = Result<Node, Error>> {
    let mut budget = MAX_BYTES_COPIED_BY_ALIASES;
    parts(text).flat_map(move |(lines_before, part)| parse((lines_before.saturating_add(offset), part), &mut budget))
}

/// Parses the documents of one piece. `budget` is how many bytes aliases may still copy.
fn parse((lines_before, text): Piece<'_>, budget: &mut usize) -> Vec<Result<Node, Error>> {
    let events = Parser::new_from_str(text);
    let mut builder = Builder { events, anchors: HashMap::new(), budget, lines_before, size: 0, deepest: 0 };
    let mut documents = Vec::new();
    while let Some(document) = builder.document().transpose() {
        if documents.push_mut(document).is_err() {
            break;
        }
    }
    documents
}

/// The text, cut before each `---` that does not follow a directive, with the number of lines before each part.
fn parts(text: &str) -> impl Iterator<Item = Piece<'_>> {
    let mut starts = json_starts(text);
    starts.extend(text.match_indices("\n---").map(|(at, _)| at + 1).filter(|at| {
        text[at + 3..].chars().next().is_none_or(char::is_whitespace)
            && !text[..at - 1].rsplit('\n').next().is_some_and(|line| line.starts_with('%'))
    }));
    starts.into_iter().chain([text.len()]).scan((0, 0_u32), |(start, lines), end| {
        let part = (*lines, &text[*start..end]);
        *lines = lines
            .saturating_add(u32::try_from(part.1.bytes().filter(|byte| *byte == b'\n').count()).unwrap_or(u32::MAX));
        *start = end;
        Some(part)
    })
}

/// Where one JSON object follows another, as in jq's output. Empty unless the whole text is such a stream.
fn json_starts(text: &str) -> Vec<usize> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<serde::de::IgnoredAny>();
    let mut starts = Vec::new();
    let is_json = text.trim_start().starts_with('{');
    while is_json && let Some(object) = stream.next() {
        if object.is_err() {
            return Vec::new();
        }
        starts.push(stream.byte_offset());
    }
    starts
}

struct Builder<'a, 'b> {
    events: Parser<'a, StrInput<'a>>,
    /// The anchored nodes by id, each with its size and its depth of nesting.
    anchors: HashMap<usize, (Node, usize, usize)>,
    budget: &'b mut usize,
    lines_before: u32,
    /// The size of all the nodes built so far, including the copies that aliases made.
    size: usize,
    /// The greatest depth reached within the node that is being built.
    deepest: usize,
}

impl<'a> Builder<'a, '_> {
    fn locate(&self, marker: &granit_parser::Marker) -> Position {
        let narrow = |number: usize| u32::try_from(number).unwrap_or(u32::MAX);
        Position { line: narrow(marker.line()).saturating_add(self.lines_before), column: narrow(marker.col() + 1) }
    }

    fn next(&mut self) -> Result<(Event<'a>, Span), Error> {
        loop {
            match self.events.next() {
                Some(Ok((Event::Comment(..), _))) => {}
                Some(Ok(event)) => return Ok(event),
                // The parser looks ahead in brackets, and so meets its own limit before we meet ours.
                Some(Err(error)) if error.info().contains("recursion limit") => {
                    return Err(too_deep(self.locate(error.marker())));
                }
                Some(Err(error)) => {
                    let help = "check the indentation and quotes here; a template must be rendered first";
                    return Err(Error {
                        position: self.locate(error.marker()),
                        message: format!("this is not valid YAML: {}", error.info()),
                        help,
                    });
                }
                None => return Ok((Event::StreamEnd, Span::default())),
            }
        }
    }

    fn document(&mut self) -> Result<Option<Node>, Error> {
        loop {
            match self.next()? {
                (Event::StreamEnd, _) => return Ok(None),
                (event, span) if event.is_node() => return self.node(event, span, 0).map(Some),
                _ => {}
            }
        }
    }

    fn node(&mut self, event: Event<'a>, span: Span, depth: usize) -> Result<Node, Error> {
        let position = self.locate(&span.start);
        let refuse = |message: String, help| Err(Error { position, message, help });
        if depth > MAX_DEPTH {
            return Err(too_deep(position));
        }
        let (anchor, size_before, deepest_outside) =
            (event.anchor_id(), self.size, std::mem::replace(&mut self.deepest, depth));
        self.size += COST_OF_NODE;
        let (value, children) = match event {
            Event::Scalar(text, style, _, tag) => {
                self.size += text.len();
                (scalar(&text, style, tag.as_deref()), Vec::new())
            }
            Event::SequenceStart(..) => self.sequence(depth)?,
            Event::MappingStart(..) => self.mapping(depth)?,
            Event::Alias(id) => match self.anchors.get(&id) {
                Some((_, _, height)) if depth + height > MAX_DEPTH => return Err(too_deep(position)),
                Some(((value, layout), size, height)) if *size <= *self.budget => {
                    (*self.budget, self.size, self.deepest) = (*self.budget - size, self.size + size, depth + height);
                    (value.clone(), layout.children.to_vec())
                }
                Some(_) => {
                    return refuse(
                        format!("the file's aliases expand to more than {} MiB", MAX_BYTES_COPIED_BY_ALIASES >> 20),
                        "use fewer aliases",
                    );
                }
                None => return refuse("this alias is inside its own anchor".to_owned(), ""),
            },
            _ => return refuse("the document ends too early".to_owned(), ""),
        };
        let node = (value, Layout::new(position, children));
        if let Some(anchor) = anchor {
            // Storing an anchored node copies it, and anchors can nest, so this counts against the alias budget too.
            let size = self.size - size_before;
            *self.budget = self.budget.saturating_sub(size);
            self.anchors.insert(
                anchor,
                (if *self.budget == 0 { Node::default() } else { node.clone() }, size, self.deepest - depth),
            );
        }
        self.deepest = self.deepest.max(deepest_outside);
        Ok(node)
    }

    fn sequence(&mut self, depth: usize) -> Result<(Value, Vec<Layout>), Error> {
        let (mut items, mut children) = (Vec::new(), Vec::new());
        loop {
            let (item, layout) = match self.next()? {
                (Event::SequenceEnd, _) => return Ok((Value::Array(items), children)),
                (event, span) => self.node(event, span, depth + 1)?,
            };
            items.push(item);
            children.push(layout);
        }
    }

    fn mapping(&mut self, depth: usize) -> Result<(Value, Vec<Layout>), Error> {
        let (mut fields, mut children, mut merged) = (Map::new(), Vec::new(), Vec::new());
        loop {
            let (event, span) = self.next()?;
            let is_merge = event.scalar() == Some(("<<", ScalarStyle::Plain));
            if event == Event::MappingEnd {
                break;
            }
            let (key, Layout { position, .. }) = self.node(event, span, depth + 1)?;
            let (event, span) = self.next()?;
            let (value, layout) = self.node(event, span, depth + 1)?;
            let refuse = |message: String, help| Err(Error { position, message, help });
            let name = match key {
                Value::String(name) => name,
                Value::Array(_) | Value::Object(_) => {
                    return refuse("a key must be text".to_owned(), "a template must be rendered first");
                }
                scalar => scalar.to_string(),
            };
            if is_merge {
                let sources: Vec<Node> = if let Value::Array(items) = value {
                    items.into_iter().zip(layout.into_items()).collect()
                } else {
                    vec![(value, layout)]
                };
                // kubectl lets a merge override the keys before it, and the YAML standard does not.
                let clash = sources
                    .iter()
                    .filter_map(|(source, _)| source.as_object())
                    .flatten()
                    .find(|(name, value)| fields.get(*name).is_some_and(|own| own != *value));
                if let Some((name, _)) = clash {
                    return refuse(
                        format!("this merge has {name}, which is set above it, and tools differ on which wins"),
                        "put << first",
                    );
                } else if !sources.iter().all(|(source, _)| source.is_object()) {
                    return refuse("only mappings can be merged".to_owned(), "");
                }
                merged.extend(sources);
            } else if fields.contains_key(&name) {
                return refuse(format!("{name} is given twice"), "remove one, or put --- between two objects");
            } else {
                children.push(layout.named(&name, position));
                fields.insert(name, value);
            }
        }
        for (mut source, layout) in merged {
            for child in layout.into_items() {
                if !fields.contains_key(&*child.name) {
                    fields.insert(child.name.to_string(), source[&*child.name].take());
                    children.push(child);
                }
            }
        }
        Ok((Value::Object(fields), children))
    }
}

fn scalar(text: &str, style: ScalarStyle, tag: Option<&Tag>) -> Value {
    let resolves = tag.map_or(style == ScalarStyle::Plain, |tag| {
        matches!(tag.core_suffix(), Some("bool" | "int" | "float" | "null"))
    });
    if tag.is_some_and(|tag| tag.suffix_in_namespace("tag:yaml.org,2002:").as_deref() == Some("binary"))
        && let Ok(bytes) = BASE64_STANDARD.decode(text.replace('\n', ""))
    {
        return String::from_utf8_lossy(&bytes).into();
    }
    if resolves { resolve(text) } else { text.into() }
}

/// What a scalar without quotes means.
pub(super) fn resolve(text: &str) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "y" | "Y" | "yes" | "Yes" | "YES" | "true" | "True" | "TRUE" | "on" | "On" | "ON" => true.into(),
        "n" | "N" | "no" | "No" | "NO" | "false" | "False" | "FALSE" | "off" | "Off" | "OFF" => false.into(),
        _ => number(text).map_or_else(|| text.into(), Value::Number),
    }
}

fn number(text: &str) -> Option<Number> {
    if !text.starts_with(|c: char| c.is_ascii_digit() || "+-".contains(c) || c == '.' && !text.contains('_')) {
        return None;
    }
    let text = text.replace('_', "").to_ascii_lowercase();
    let (sign, digits) =
        text.strip_prefix('-').map_or((1, text.strip_prefix('+').unwrap_or(&text)), |digits| (-1, digits));
    let prefixed = [("0x", 16), ("0b", 2), ("0o", 8), ("0", 8)]
        .into_iter()
        .find_map(|(prefix, radix)| Some((digits.strip_prefix(prefix)?, radix)));
    let (digits, radix) = prefixed.filter(|(rest, _)| !rest.is_empty()).unwrap_or((digits, 10));
    let integer = u64::from_str_radix(digits, radix)
        .ok()
        .filter(|_| !digits.starts_with(['+', '-']))
        .and_then(|value| Number::from_i128(sign * i128::from(value)));
    // JSON writes a whole number without its fraction, so the API server takes 600.0 for an integer.
    integer.or_else(|| text.parse::<f64>().ok().filter(|float| float.is_finite())?.to_string().parse().ok())
}

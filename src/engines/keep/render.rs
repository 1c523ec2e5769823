//! Writes `permissions` into the file of a provisioned workflow, and keeps its comments and layout.
//!
//! Each edit is parsed again and compared with the original, so a layout that is misread is refused, not damaged.

use std::ops::Range;

use granit_parser::{Event, Parser, Span, StructureStyle};
use serde_yaml::Value;

use super::document::{Settings, list_text};
use super::model::PERMISSIONS;
use super::rules::Keep;
use crate::plan::{Values, values};
use crate::review::{Definitions, Setting};

const WRAPPERS: [&str; 2] = ["workflow", "alert"];

impl Definitions for Keep {
    fn name(&self, text: &str) -> Result<Option<String>, String> {
        // Keep loads only files with one document.
        if Parser::new_from_str(text).flatten().filter(|(event, _)| matches!(event, Event::DocumentEnd)).count() > 1 {
            return Ok(None);
        }
        let (wrapper, body) = parse(text)?;
        let is_workflow = wrapper.is_some() || ["triggers", "steps", "actions"].iter().any(|key| !body[key].is_null());
        let name = ["name", "id"].iter().find_map(|key| body[key].as_str().filter(|name| !name.is_empty()));
        Ok(name.filter(|_| is_workflow).map(str::to_owned))
    }

    fn write(&self, text: &str, settings: &[Setting]) -> Result<String, String> {
        let Some(Setting { values: wanted, .. }) = settings.iter().find(|setting| setting.field == PERMISSIONS) else {
            return Ok(text.to_owned());
        };
        let permissions = |text: &str| Settings::parse(text).map(|settings| settings.permissions());
        if permissions(text).as_ref() == Some(wanted) {
            return Ok(text.to_owned());
        }
        let rest = |text: &str| {
            let mut document: Value = serde_yaml::from_str(text).ok()?;
            let body = if let Some(key) = wrapper_of(&document) { document.get_mut(key)? } else { &mut document };
            body.as_mapping_mut()?.remove(PERMISSIONS);
            Some(document)
        };
        let edited = edit(text, parse(text)?.0, wanted);
        edited.filter(|edited| permissions(edited).as_ref() == Some(wanted) && rest(edited) == rest(text)).ok_or_else(
            || format!("its layout cannot be edited safely; by hand, set {PERMISSIONS}: {}", list_text(wanted)),
        )
    }
}

/// The key that wraps the workflow, if any, and the workflow. The error quotes nothing, since workflows hold secrets.
fn parse(text: &str) -> Result<(Option<&'static str>, Value), String> {
    let document: Value = serde_yaml::from_str(text).map_err(|error| {
        format!(
            "it is not valid YAML{}",
            error.location().map(|at| format!(" at line {}", at.line())).unwrap_or_default()
        )
    })?;
    let wrapper = wrapper_of(&document);
    Ok((wrapper, wrapper.map_or(&document, |key| &document[key]).clone()))
}

fn wrapper_of(document: &Value) -> Option<&'static str> {
    WRAPPERS.into_iter().find(|key| document[key].is_mapping())
}

/// A YAML node, and the bytes that it takes up.
struct Node {
    bytes: Range<usize>,
    text: Option<String>,
    is_block_list: bool,
    /// A mapping's keys and values in turn.
    children: Vec<Node>,
}

impl Node {
    fn read<'a>(first: (Event<'a>, Span), events: &mut impl Iterator<Item = (Event<'a>, Span)>) -> Option<Self> {
        let (event, span) = first;
        let text = event.scalar().map(|(text, _)| text.to_owned());
        let is_block_list = matches!(event, Event::SequenceStart(StructureStyle::Block, ..));
        let mut node = Self { bytes: span.byte_range()?, text, is_block_list, children: Vec::new() };
        if let Event::SequenceStart(style, ..) | Event::MappingStart(style, ..) = event {
            loop {
                match events.next()? {
                    (Event::SequenceEnd | Event::MappingEnd, end) if style == StructureStyle::Flow => {
                        node.bytes.end = end.start.byte_offset()? + 1;
                        break;
                    }
                    (Event::SequenceEnd | Event::MappingEnd, _) => break,
                    child => node.bytes.end = node.children.push_mut(Self::read(child, events)?).bytes.end,
                }
            }
        }
        Some(node)
    }

    fn field(&self, name: &str) -> Option<(&Self, &Self)> {
        let mut fields = self.children.chunks_exact(2).map(|field| (&field[0], &field[1]));
        fields.find(|(key, _)| key.text.as_deref() == Some(name))
    }
}

fn edit(text: &str, wrapper: Option<&str>, wanted: &Values) -> Option<String> {
    let events = Parser::new_from_str(text).map_while(Result::ok);
    let mut events = events.filter(|(event, _)| !matches!(event, Event::Comment(..)));
    let root = Node::read(events.find(|(event, _)| event.is_node())?, &mut events)?;
    let body = wrapper.map_or(Some(&root), |key| Some(root.field(key)?.1))?;
    let entries: Vec<String> = serde_yaml::from_str(&list_text(wanted)).ok()?;
    let newline = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let flow = format!("[{}]", entries.iter().map(|entry| spell(entry)).collect::<Vec<_>>().join(", "));
    let splice =
        |bytes: Range<usize>, new: &str| Some(format!("{}{new}{}", text.get(..bytes.start)?, text.get(bytes.end..)?));

    let Some((key, list)) = body.field(PERMISSIONS) else {
        let (key, value) = body.field("name").or_else(|| body.field("id"))?;
        let indent = text.get(line_of(text, key.bytes.start).start..key.bytes.start)?;
        let end = line_of(text, text.get(..value.bytes.end)?.trim_end().len()).end;
        let lead = if text[..end].ends_with('\n') { "" } else { newline };
        return splice(end..end, &format!("{lead}{indent}{PERMISSIONS}: {flow}{newline}"));
    };
    let colon = key.bytes.end + text.get(key.bytes.end..)?.find(':')? + 1;
    if !list.is_block_list {
        let is_empty = list.bytes.is_empty() || list.bytes.start < colon;
        return if is_empty { splice(colon..colon, &format!(" {flow}")) } else { splice(list.bytes.clone(), &flow) };
    }

    // An entry that stays keeps its line, and so its comment.
    let first = list.children.first()?.bytes.start;
    let dash = text.get(line_of(text, first).start..first)?;
    let (mut edited, mut done, mut missing) = (String::new(), colon, entries.clone());
    for item in &list.children {
        let line = line_of(text, item.bytes.start);
        let entry = item.text.as_deref().unwrap_or_default().trim().to_lowercase();
        let stays = entries.contains(&entry) || entry == super::model::ADMIN && !entries.is_empty();
        edited.push_str(text.get(done..if stays { line.end } else { line.start })?);
        missing.retain(|other| *other != entry);
        done = line.end;
    }
    if !edited.ends_with('\n') {
        edited.push_str(newline);
    }
    for entry in &missing {
        edited.extend([dash, &spell(entry), newline]);
    }
    splice(colon..done, &format!("{}{edited}", if entries.is_empty() { " []" } else { "" }))
}

/// The whole line around a byte, with its line break.
fn line_of(text: &str, at: usize) -> Range<usize> {
    let start = text[..at].rfind('\n').map_or(0, |end| end + 1);
    start..text[at..].find('\n').map_or(text.len(), |end| at + end + 1)
}

/// Without quotes where YAML 1.1 can read it as nothing but text.
fn spell(entry: &str) -> String {
    const WORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];
    let is_plain = entry.starts_with(|c: char| c.is_ascii_lowercase())
        && entry.chars().all(|c| c.is_ascii_alphanumeric() || "@._-".contains(c))
        && !WORDS.contains(&entry);
    let list = list_text(&values([entry]));
    if is_plain { entry.to_owned() } else { list[1..list.len() - 1].to_owned() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(text: &str, entries: &[&str]) -> Result<String, String> {
        let values = values(entries.iter().copied());
        Keep.write(text, &[Setting { field: PERMISSIONS.to_owned(), values, expires_at: None }])
    }

    #[test]
    fn only_the_list_changes() {
        let block = "  permissions: # who\n    # the team\n    - Al@x.io # lead\n    - old\n";
        let cases: [(&str, &[&str], &str); 11] = [
            ("", &["noc"], "  permissions: [noc]\n"),
            ("", &[], "  permissions: [admin]\n"),
            ("", &["Everyone"], ""),
            ("", &["007", "no", "é: #"], "  permissions: [\"007\", \"no\", \"\\U000000e9: #\"]\n"),
            ("  permissions:\n", &["noc"], "  permissions: [noc]\n"),
            ("  permissions: noc # scalar\n", &["noc"], "  permissions: [noc] # scalar\n"),
            ("  permissions: [a,\n    'b' ]  # why\n", &["c"], "  permissions: [c]  # why\n"),
            ("  permissions: [ NOC, admin ]\n", &["noc"], "  permissions: [ NOC, admin ]\n"),
            (block, &["al@x.io", "bo"], "  permissions: # who\n    # the team\n    - Al@x.io # lead\n    - bo\n"),
            (block, &[], "  permissions: # who\n    # the team\n    - admin\n"),
            (block, &["Everyone"], "  permissions: [] # who\n    # the team\n"),
        ];
        let file = |list: &str| {
            format!("# é\nworkflow:\n  name: Ré # n\n{list}\n  # next\n  steps:\n  - permissions: [x]\n    on: yes\n")
        };
        for (before, entries, after) in cases {
            assert_eq!(write(&file(before), entries).unwrap(), file(after));
            let windows = |list| file(list).replace('\n', "\r\n");
            assert_eq!(write(&windows(before), entries).unwrap(), windows(after));
        }
    }

    #[test]
    fn a_bare_workflow_may_end_without_a_line_break() {
        assert_eq!(write("steps: []\nid: a", &["noc"]).unwrap(), "steps: []\nid: a\npermissions: [noc]\n");
        assert_eq!(write("id: a\npermissions:\n- a", &["a", "b"]).unwrap(), "id: a\npermissions:\n- a\n- b\n");
    }

    #[test]
    fn an_edit_that_would_change_more_is_refused() {
        let alias_beside_wrapper = "workflow:\n  name: a\n  permissions: &who\n  - x\nowners: *who\n";
        for text in
            ["name: a\npermissions: &who [x]\nconsts: {notify: *who}\n", alias_beside_wrapper, "{name: a, steps: []}"]
        {
            assert!(write(text, &["noc"]).unwrap_err().ends_with("set permissions: [\"noc\"]"));
        }
    }

    #[test]
    fn a_workflow_goes_by_its_name_or_else_its_id() {
        assert_eq!(Keep.name("workflow: {id: a, name: b}").unwrap().unwrap(), "b");
        assert_eq!(Keep.name("id: a\ntriggers: []").unwrap().unwrap(), "a");
        assert_eq!(Keep.name("name: chart\nversion: 1"), Ok(None));
        assert_eq!(Keep.name("kind: A\n---\nkind: B\n"), Ok(None));
        assert_eq!(Keep.name("a: secret\n b: c").unwrap_err(), "it is not valid YAML at line 2");
    }
}

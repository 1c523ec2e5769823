//! Reads and replaces `permissions` in a workflow's YAML.
//!
//! Keep reads YAML 1.1 and keeps quoting, so decoding and encoding a workflow would change it. The text is edited
//! instead. No error quotes it: workflows hold secrets.

use std::ops::Range;

use granit_parser::{Event, Parser};
use serde::Deserialize;
use serde_yaml::Value;

use super::model::{ADMIN, EVERYONE, MALFORMED, PERMISSIONS};
use crate::plan::{Values, values};

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Settings {
    permissions: Value,
    disabled: Value,
    /// Some replies wrap the workflow, the oldest under `alert`.
    #[serde(alias = "alert")]
    workflow: Option<Box<Settings>>,
}

impl Settings {
    pub fn parse(yaml: &str) -> Option<Self> {
        let mut settings: Self = serde_yaml::from_str(yaml).ok()?;
        Some(settings.workflow.take().map_or(settings, |wrapped| *wrapped))
    }

    pub fn permissions(&self) -> Values {
        let entries = match &self.permissions {
            Value::Sequence(entries) if !entries.is_empty() => entries,
            Value::Null | Value::Sequence(_) | Value::Bool(false) => return values([EVERYONE]),
            Value::String(text) if text.is_empty() => return values([EVERYONE]),
            Value::Mapping(mapping) if mapping.is_empty() => return values([EVERYONE]),
            Value::Number(number) if number.as_f64() == Some(0.0) => return values([EVERYONE]),
            _ => return values([MALFORMED]),
        };
        let normal = entries.iter().map(|entry| {
            entry.as_str().map_or_else(|| MALFORMED.to_owned(), |text| text.to_lowercase().trim().to_owned())
        });
        normal.filter(|entry| entry != ADMIN).collect()
    }

    /// Whether the text itself tells Keep to skip every run, whatever the workflow's switch says.
    pub fn skips_runs(&self) -> bool {
        self.disabled == true || self.disabled == "true"
    }

    /// What `disabled` must become for a save to change neither that nor the switch, if anything.
    ///
    /// A save sets the switch from `disabled`. Keep takes 1 as true for the switch and as false for skipping, so a
    /// workflow that was switched off stays off, and runs again when it is switched on.
    pub fn disabled_to_write(&self, switched_off: bool, has_key: bool) -> Option<&'static str> {
        match (self.skips_runs(), switched_off) {
            (true, _) => (self.disabled != true).then_some("true"),
            (false, true) => (self.disabled != 1).then_some("1"),
            (false, false) => (has_key && self.disabled != false).then_some("false"),
        }
    }

    pub fn switches_off(&self) -> bool {
        self.skips_runs() || self.disabled == 1
    }
}

/// The list as Keep must get it. An empty one would open the workflow, so nobody is `[admin]`.
pub fn list_text(permissions: &Values) -> String {
    let entries: Vec<&str> = permissions.iter().map(String::as_str).filter(|entry| *entry != MALFORMED).collect();
    let entries = match entries[..] {
        [] => vec![ADMIN],
        [EVERYONE] => Vec::new(),
        _ => entries,
    };
    // Everything but printable ASCII is escaped, since YAML 1.1 takes some other characters for line breaks.
    let escape = |c: char| {
        if c.is_ascii_graphic() && !"\"\\".contains(c) || c == ' ' {
            c.to_string()
        } else {
            format!("\\U{:08x}", u32::from(c))
        }
    };
    let quoted: Vec<String> =
        entries.iter().map(|entry| format!("\"{}\"", entry.chars().map(escape).collect::<String>())).collect();
    format!("[{}]", quoted.join(", "))
}

/// `yaml` is a workflow as Keep prints it: in block style, under `workflow:`.
pub fn with_permissions(yaml: &str, permissions: &Values, switched_off: bool) -> Option<String> {
    let fields = fields(yaml)?;
    let disabled =
        Settings::parse(yaml)?.disabled_to_write(switched_off, fields.iter().any(|field| field.name == "disabled"));
    let indent = " ".repeat(fields.first()?.indent);
    let mut pending = vec![(PERMISSIONS, list_text(permissions))];
    pending.extend(disabled.map(|value| ("disabled", value.to_owned())));

    let mut edited = yaml.get(..fields.first()?.lines.start)?.to_owned();
    let mut repeats_a_key = false;
    for field in &fields {
        let replacement = pending.iter().position(|(name, _)| *name == field.name).map(|i| pending.remove(i));
        // Another field may refer to an anchor in this one. Then it stays, and Keep takes the later of the two keys.
        repeats_a_key |= replacement.is_some() && field.defines_anchor;
        if replacement.is_none() || field.defines_anchor {
            edited.push_str(yaml.get(field.lines.clone())?);
        }
        if !edited.ends_with('\n') {
            return None;
        }
        edited.extend(replacement.map(|(name, value)| format!("{indent}{name}: {value}\n")));
    }
    edited.extend(pending.into_iter().map(|(name, value)| format!("{indent}{name}: {value}\n")));

    // granit_parser reads some layouts differently, so serde_yaml checks the edit. That cannot read a repeated key.
    let wanted = Settings::parse(&format!("{PERMISSIONS}: {}", list_text(permissions)))?.permissions();
    Settings::parse(&edited).map_or(repeats_a_key, |settings| settings.permissions() == wanted).then_some(edited)
}

/// One of the workflow's top-level fields.
struct Field {
    name: String,
    indent: usize,
    /// In bytes, as whole lines.
    lines: Range<usize>,
    defines_anchor: bool,
}

fn fields(yaml: &str) -> Option<Vec<Field>> {
    const FIELD_DEPTH: usize = 2;
    /// The root, its key `workflow` and that key's value. Anything more would get the fields that are added at the end.
    const OUTER_NODES: usize = 3;
    let end = yaml.strip_suffix("\n...\n").map_or(yaml.len(), |body| body.len() + 1);
    let mut fields: Vec<Field> = Vec::new();
    let (mut depth, mut nodes, mut outer_nodes) = (0_usize, 0, 0);
    for parsed in Parser::new_from_str(yaml.strip_prefix("workflow:\n").map(|_| yaml)?) {
        let (event, span) = parsed.ok()?;
        outer_nodes += usize::from(depth < FIELD_DEPTH && event.is_node());
        if depth == FIELD_DEPTH && event.is_node() {
            if nodes % 2 == 0 {
                let key = span.start.byte_offset()?;
                let start = yaml.get(..key)?.rfind('\n')? + 1;
                if !yaml.get(start..key)?.trim().is_empty() {
                    return None;
                }
                fields.last_mut().into_iter().for_each(|previous| previous.lines.end = start);
                fields.push(Field {
                    name: event.scalar()?.0.to_owned(),
                    indent: key - start,
                    lines: start..end,
                    defines_anchor: false,
                });
            }
            nodes += 1;
        }
        if let Some(field) = fields.last_mut() {
            field.defines_anchor |= event.anchor_id().is_some();
        }
        match event {
            Event::MappingStart(..) | Event::SequenceStart(..) => depth += 1,
            Event::MappingEnd | Event::SequenceEnd => depth = depth.checked_sub(1)?,
            _ => {}
        }
    }
    (outer_nodes == OUTER_NODES).then_some(fields)
}

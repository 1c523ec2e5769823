//! Writes manifests as a person would: fields in their usual order, and short mappings on one line.

use std::fmt::Write;

use serde_json::{Map, Value};

const MAX_WIDTH: usize = 110;
/// The order in which fields are written. Any other field comes after these.
const ORDER: [&str; 20] = [
    "apiVersion",
    "kind",
    "name",
    "id",
    "namespace",
    "metadata",
    "engineRef",
    "mode",
    "externalName",
    "serviceUser",
    "workflows",
    "owner",
    "visibility",
    "runAs",
    "includes",
    "rules",
    "permissions",
    "key",
    "operator",
    "values",
];

/// An object as YAML. `comment` gives the remark for the end of a list item's line.
pub fn to_yaml(object: &Value, comment: &dyn Fn(&Value) -> Option<String>) -> String {
    let mut text = String::new();
    if let Value::Object(fields) = object {
        block(fields, "", 0, comment, &mut text);
    }
    text
}

fn ordered(fields: &Map<String, Value>) -> Vec<(&String, &Value)> {
    let mut fields: Vec<_> = fields.iter().collect();
    fields.sort_by_key(|(name, _)| ORDER.iter().position(|known| known == name).unwrap_or(ORDER.len()));
    fields
}

/// Writes a mapping in block style. `lead` is what comes before the first field on its line.
fn block(
    fields: &Map<String, Value>,
    lead: &str,
    indent: usize,
    comment: &dyn Fn(&Value) -> Option<String>,
    text: &mut String,
) {
    let margin = " ".repeat(indent);
    for (i, (name, value)) in ordered(fields).into_iter().enumerate() {
        _ = write!(text, "{}{name}:", if i == 0 { lead } else { &margin });
        let fits =
            |value: &Value, used: usize| Some(flow(value)).filter(|line| indent + used + line.len() <= MAX_WIDTH);
        match value {
            Value::Object(fields) if !fields.is_empty() && (indent == 0 || fits(value, name.len()).is_none()) => {
                block(fields, &format!("\n{margin}  "), indent + 2, comment, text);
            }
            Value::Array(items) if items.iter().any(Value::is_object) || fits(value, name.len()).is_none() => {
                text.push('\n');
                for item in items {
                    let is_flat =
                        |fields: &Map<_, Value>| fields.contains_key("kind") || !fields.values().any(Value::is_array);
                    match item {
                        Value::Object(fields) if !is_flat(fields) => {
                            block(fields, &format!("{margin}  - "), indent + 4, comment, text);
                        }
                        _ => {
                            let remark = comment(item).map(|remark| format!(" # {}", escape(&remark, "")));
                            _ = writeln!(text, "{margin}  - {}{}", flow(item), remark.unwrap_or_default());
                        }
                    }
                }
            }
            _ => _ = writeln!(text, " {}", flow(value)),
        }
    }
}

fn flow(value: &Value) -> String {
    match value {
        Value::Object(fields) => {
            let fields: Vec<_> =
                ordered(fields).into_iter().map(|(name, it)| format!("{name}: {}", flow(it))).collect();
            format!("{{{}}}", fields.join(", "))
        }
        Value::Array(items) => format!("[{}]", items.iter().map(flow).collect::<Vec<_>>().join(", ")),
        Value::String(text) if needs_no_quotes(text) => text.clone(),
        Value::String(text) => format!("\"{}\"", escape(text, "\"\\")),
        scalar => scalar.to_string(),
    }
}

fn needs_no_quotes(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && !text.ends_with(' ')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || " @._-/".contains(c))
        && super::yaml::resolve(text).is_string()
}

/// Text that is safe on one line of YAML, with a backslash before each of `special`.
pub fn escape(text: &str, special: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        if special.contains(c) {
            escaped.extend(['\\', c]);
        } else if c.is_ascii_graphic() || c == ' ' || c.is_alphanumeric() {
            escaped.push(c);
        } else if let Ok(short) = u16::try_from(u32::from(c)) {
            _ = write!(escaped, "\\u{short:04x}");
        } else {
            _ = write!(escaped, "\\U{:08x}", u32::from(c));
        }
    }
    escaped
}

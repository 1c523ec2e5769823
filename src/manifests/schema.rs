//! Checks an object against its CRD's schema, as the API server does, and names every mistake.

use std::sync::OnceLock;

use serde_json::{Map, Value};

use super::time;
use crate::api::{Kind, Reason, crds};
use crate::grants::{Findings, did_you_mean};

static SCHEMAS: [OnceLock<Schema>; Kind::ALL.len()] = [const { OnceLock::new() }; _];

const OBJECT_FIELDS: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];
const METADATA_FIELDS: [&str; 15] = [
    "name",
    "namespace",
    "labels",
    "annotations",
    "generateName",
    "uid",
    "resourceVersion",
    "generation",
    "creationTimestamp",
    "deletionTimestamp",
    "deletionGracePeriodSeconds",
    "finalizers",
    "ownerReferences",
    "managedFields",
    "selfLink",
];

/// The keywords that our CRDs use.
#[derive(Default)]
struct Schema {
    kind: String,
    properties: Vec<(String, Schema)>,
    required: Vec<String>,
    items: Option<Box<Schema>>,
    /// For a mapping whose keys are free.
    entries: Option<Box<Schema>>,
    variants: Vec<String>,
    is_time: bool,
    /// The least and the greatest allowed value of a number, or length of a string or a list.
    range: (i64, i64),
}

impl From<&Value> for Schema {
    fn from(schema: &Value) -> Self {
        let strings = |keyword| {
            schema[keyword].as_array().into_iter().flatten().filter_map(Value::as_str).map(str::to_owned).collect()
        };
        #[expect(clippy::cast_possible_truncation, reason = "our bounds are small whole numbers")]
        let bound = |keywords: [&str; 3]| {
            keywords.iter().find_map(|keyword| schema[keyword].as_f64()).map(|bound| bound as i64)
        };
        Self {
            kind: schema["type"].as_str().unwrap_or_default().to_owned(),
            properties: schema["properties"]
                .as_object()
                .into_iter()
                .flatten()
                .map(|(name, schema)| (name.clone(), schema.into()))
                .collect(),
            required: strings("required"),
            items: schema.get("items").map(|items| Box::new(items.into())),
            entries: schema.get("additionalProperties").filter(|it| it.is_object()).map(|it| Box::new(it.into())),
            variants: strings("enum"),
            is_time: schema["format"] == "date-time",
            range: (
                bound(["minLength", "minItems", "minimum"]).unwrap_or(i64::MIN),
                bound(["maxLength", "maxItems", "maximum"]).unwrap_or(i64::MAX),
            ),
        }
    }
}

/// Checks an object against its kind's schema. It also removes unknown fields and, as the API server does, nulls.
pub fn check(kind: Kind, object: &mut Value, findings: &mut Findings) {
    let mut walk = Walk { path: String::new(), findings };
    if let Some(fields) = object.as_object_mut() {
        walk.drop_unknown(fields, || OBJECT_FIELDS.into_iter());
    }
    if let Some(fields) = object["metadata"].as_object_mut() {
        walk.at(&[".metadata"], |walk| walk.drop_unknown(fields, || METADATA_FIELDS.into_iter()));
    }
    let schema = SCHEMAS[kind as usize].get_or_init(|| Schema::from(&crds::schema(kind)["properties"]["spec"]));
    walk.at(&[".spec"], |walk| walk.value(schema, &mut object["spec"]));
}

struct Walk<'a> {
    path: String,
    findings: &'a mut Findings,
}

impl Walk<'_> {
    fn at(&mut self, step: &[&str], visit: impl FnOnce(&mut Self)) {
        let length = self.path.len();
        self.path.extend(step.iter().copied());
        visit(self);
        self.path.truncate(length);
    }

    fn refuse(&mut self, message: impl Into<String>, help: impl Into<String>) {
        self.findings.problem(Reason::InvalidSpec, self.path.trim_start_matches('.'), message).help(help);
    }

    fn drop_unknown<'k, I: Iterator<Item = &'k str>>(
        &mut self,
        fields: &mut Map<String, Value>,
        known: impl Fn() -> I,
    ) {
        fields.retain(|name, _| {
            let is_known = known().any(|known| known == name);
            if !is_known {
                let help = did_you_mean(name, known())
                    .unwrap_or_else(|| format!("the fields here are {}", known().collect::<Vec<_>>().join(", ")));
                self.at(&[".", name], |walk| walk.refuse(format!("unknown field {name:?}"), help));
            }
            is_known
        });
    }

    fn value(&mut self, schema: &Schema, value: &mut Value) {
        let size = |count: usize| i64::try_from(count).unwrap_or(i64::MAX);
        match (schema.kind.as_str(), value) {
            ("object", Value::Object(fields)) => self.object(schema, fields),
            ("array", Value::Array(items)) => {
                self.bounded(schema, size(items.len()), " items");
                for (i, (item, schema)) in
                    items.iter_mut().zip(std::iter::repeat(&schema.items).map_while(Option::as_ref)).enumerate()
                {
                    self.at(&["[", &i.to_string(), "]"], |walk| walk.value(schema, item));
                }
            }
            ("string", Value::String(text)) => {
                self.bounded(schema, size(text.chars().count()), " characters");
                self.text(schema, text);
            }
            ("integer", Value::Number(number)) if number.is_i64() => {
                self.bounded(schema, number.as_i64().unwrap_or_default(), "");
            }
            ("boolean", Value::Bool(_)) => {}
            ("string", found @ (Value::Bool(_) | Value::Number(_))) => {
                self.refuse(format!("YAML reads this as {found}, and it must be text"), "put it in quotes");
            }
            (kind, _) => {
                let wanted =
                    [("object", "a mapping"), ("array", "a list"), ("string", "text"), ("integer", "a whole number")];
                self.refuse(
                    format!(
                        "this must be {}",
                        wanted.iter().find(|(of, _)| *of == kind).map_or("true or false", |(_, wanted)| wanted)
                    ),
                    "",
                );
            }
        }
    }

    fn object(&mut self, schema: &Schema, fields: &mut Map<String, Value>) {
        if let Some(schema) = &schema.entries {
            return fields.iter_mut().for_each(|(name, value)| self.at(&[".", name], |walk| walk.value(schema, value)));
        }
        self.drop_unknown(fields, || schema.properties.iter().map(|(name, _)| name.as_str()));
        if fields.get("access").is_some_and(Value::is_null) {
            self.findings.warn(
                "spec.access",
                "an access with no value is dropped, so it restricts nobody; to allow nobody, write access: []",
            );
        }
        fields.retain(|_, value| !value.is_null());
        for name in schema.required.iter().filter(|name| !fields.contains_key(*name)) {
            self.refuse(format!("{name} is missing"), format!("add {name}"));
        }
        for (name, value) in fields {
            for (_, schema) in schema.properties.iter().filter(|(known, _)| known == name) {
                self.at(&[".", name], |walk| walk.value(schema, value));
            }
        }
    }

    fn text(&mut self, schema: &Schema, text: &str) {
        let variants = || schema.variants.iter().map(String::as_str);
        if !schema.variants.is_empty() && !variants().any(|variant| variant == text) {
            self.refuse(
                format!("{text:?} is not one of {}", schema.variants.join(", ")),
                did_you_mean(text, variants()).unwrap_or_default(),
            );
        }
        if let Some(mistake) = schema.is_time.then(|| time::mistake_in(text)).flatten() {
            self.refuse(format!("{text:?} {}", mistake.cause), mistake.help);
        }
    }

    fn bounded(&mut self, schema: &Schema, size: i64, unit: &str) {
        match schema.range {
            (1, _) if size < 1 && !unit.is_empty() => self.refuse("this must not be empty", ""),
            (least, _) if size < least => self.refuse(format!("{size}{unit} is below the least, {least}"), ""),
            (_, most) if size > most => {
                let is_of_rule = self.path.starts_with(".spec.rules") && self.path.ends_with(".permissions");
                let help =
                    if is_of_rule { "spread them over several rules, which may have the same depth" } else { "" };
                self.refuse(format!("{size}{unit} is more than the limit of {most}"), help);
            }
            _ => {}
        }
    }
}

//! A plain reading of policy statements that shares no code with the product's.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

const SERVICES: [&str; 6] = ["automation", "app-engine", "iam", "storage", "settings", "oauth2"];
const TABLES: [&str; 4] = ["storage:logs:read", "storage:spans:read", "storage:events:read", "storage:entities:read"];

/// The part of Dynatrace's reference of permissions that the tests use.
fn takes(permission: &str, key: &str) -> bool {
    let own: &[&str] = match permission {
        "storage:logs:read" | "storage:spans:read" | "storage:events:read" => {
            &["storage:bucket-name", "storage:k8s.namespace.name", "storage:host.name", "storage:dt.security_context"]
        }
        "storage:entities:read" => &["storage:dt.security_context"],
        "storage:buckets:read" => &["storage:bucket-name"],
        "automation:workflows:write" => &["automation:workflow-type"],
        "iam:service-users:use" => &["iam:service-user-email"],
        _ => &[],
    };
    key.starts_with("global:") || own.contains(&key)
}

#[derive(Clone, Debug, Serialize)]
pub struct Statement {
    pub effect: String,
    pub permissions: Vec<String>,
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Condition {
    name: String,
    operator: &'static str,
    values: Vec<String>,
}

pub fn parse(text: &str) -> Result<Vec<Statement>, String> {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let statements: Vec<_> = words.split(';').map(str::trim).filter(|part| !part.is_empty()).map(statement).collect();
    match statements.len() {
        1..=100 => statements.into_iter().collect(),
        count => Err(format!("a policy cannot have {count} statements")),
    }
}

fn statement(text: &str) -> Result<Statement, String> {
    let (head, tail) = text.split_once(" WHERE ").unwrap_or((text, ""));
    let (effect, permissions) =
        head.split_once(' ').filter(|(effect, _)| ["ALLOW", "DENY"].contains(effect)).ok_or("no effect")?;
    let permissions: Vec<String> = permissions.split(',').map(|name| name.trim().to_owned()).collect();
    if let Some(unknown) = permissions.iter().find(|name| !SERVICES.contains(&name.split(':').next().unwrap())) {
        return Err(format!("unknown permission {unknown}"));
    }
    let conditions = tail.split(" AND ").filter(|part| !part.is_empty()).map(condition).collect::<Result<_, _>>()?;
    Ok(Statement { effect: effect.to_owned(), permissions, conditions })
}

fn condition(text: &str) -> Result<Condition, String> {
    let (name, rest) = text.split_once(' ').ok_or("no operator")?;
    let operators = [
        ("= ", "EQ"),
        ("!= ", "NEQ"),
        ("IN ", "IN"),
        ("NOT IN ", "NOT_IN"),
        ("< ", "LT"),
        ("startsWith ", "STARTS_WITH"),
    ];
    let (_, operator) = operators.into_iter().find(|(symbol, _)| rest.starts_with(symbol)).ok_or("no operator")?;
    if name == "oauth2:scopes" && !["EQ", "NOT_IN"].contains(&operator) {
        return Err(format!("{name} does not take {operator}"));
    }
    let values = rest.split(['"', '\'']).skip(1).step_by(2).map(str::to_owned).collect();
    Ok(Condition { name: name.to_owned(), operator, values })
}

pub fn parse_boundary(text: &str) -> Result<Vec<Condition>, String> {
    let lines: Vec<&str> = text.split(';').map(str::trim).filter(|line| !line.is_empty()).collect();
    if !(1..=10).contains(&lines.len()) || text.contains(" AND ") {
        return Err("a boundary has one to ten lines, each of one condition".to_owned());
    }
    lines.into_iter().map(condition).collect()
}

impl Statement {
    /// The statements that this one amounts to in a binding, by the steps in Dynatrace's page on boundaries.
    pub fn bound(&self, parameters: &BTreeMap<String, String>, boundaries: &[&[Condition]]) -> Vec<Self> {
        let mut effective = Vec::new();
        for permission in &self.permissions {
            let conditions = self.conditions.iter().map(|condition| condition.filled(parameters)).collect();
            let mut single = Self { effect: self.effect.clone(), permissions: vec![permission.clone()], conditions };
            if self.effect == "DENY" && TABLES.contains(&permission.as_str()) {
                single.conditions.clear();
            }
            if self.effect == "DENY" || boundaries.is_empty() {
                effective.push(single);
                continue;
            }
            for lines in boundaries {
                let mut copies = vec![single.clone()];
                let keys: BTreeSet<&str> = lines.iter().map(|line| line.name.as_str()).collect();
                for key in keys.into_iter().filter(|key| takes(permission, key)) {
                    for copy in std::mem::take(&mut copies) {
                        for line in lines.iter().filter(|line| line.name == key) {
                            copies.push(Self {
                                conditions: [&copy.conditions[..], std::slice::from_ref(line)].concat(),
                                ..copy.clone()
                            });
                        }
                    }
                }
                effective.extend(copies);
            }
        }
        effective
    }
}

impl Condition {
    fn filled(&self, parameters: &BTreeMap<String, String>) -> Self {
        let mut values = self.values.clone();
        for (name, given) in parameters {
            let placeholder = format!("${{bindParam:{name}}}");
            if self.operator == "IN" && values == [placeholder.clone()] {
                values = given.split(',').map(str::to_owned).collect();
            }
            values = values.iter().map(|value| value.replace(&placeholder, given)).collect();
        }
        Self { values, ..self.clone() }
    }

    pub fn holds(&self, attributes: &[(&str, &str)]) -> bool {
        let Some((_, value)) = attributes.iter().find(|(name, _)| *name == self.name) else { return false };
        match self.operator {
            "LT" => *value < self.values[0].as_str(),
            "STARTS_WITH" => value.starts_with(&self.values[0]),
            operator => self.values.iter().any(|listed| listed == value) == ["EQ", "IN"].contains(&operator),
        }
    }
}

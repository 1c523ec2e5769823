//! A plain reading of policy statements that shares no code with the product's.

use serde::Serialize;

const SERVICES: [&str; 5] = ["automation", "app-engine", "iam", "storage", "settings"];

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
    let operators = [("= ", "EQ"), ("!= ", "NEQ"), ("IN ", "IN"), ("NOT IN ", "NOT_IN"), ("< ", "LT")];
    let (_, operator) = operators.into_iter().find(|(symbol, _)| rest.starts_with(symbol)).ok_or("no operator")?;
    let values = rest.split(['"', '\'']).skip(1).step_by(2).map(str::to_owned).collect();
    Ok(Condition { name: name.to_owned(), operator, values })
}

impl Condition {
    pub fn holds(&self, attributes: &[(&str, &str)]) -> bool {
        let Some((_, value)) = attributes.iter().find(|(name, _)| *name == self.name) else { return false };
        match self.operator {
            "LT" => *value < self.values[0].as_str(),
            operator => self.values.iter().any(|listed| listed == value) == ["EQ", "IN"].contains(&operator),
        }
    }
}

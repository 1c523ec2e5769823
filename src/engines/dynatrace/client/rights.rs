//! Effective permissions: all that a person or service user holds in the environment, whoever granted it.

use serde::Deserialize;

use super::super::language::{self, meaning};
use super::super::model::STATEMENTS;
use super::account::Account;
use crate::api::{Effect, Operator, Rule, RuleCondition};
use crate::engines::{EngineError, Result};
use crate::plan::{Object, Values};

/// The documented default, so that a shorter page is known to be the last.
const PAGE_SIZE: usize = 100;
const MAX_PAGES: usize = 100;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Page {
    effective_permissions: Vec<Permission>,
}

#[derive(Deserialize)]
struct Permission {
    permission: String,
    effects: Vec<Outcome>,
}

#[derive(Deserialize)]
struct Outcome {
    effect: String,
    conditions: Option<Vec<Condition>>,
}

#[derive(Deserialize)]
struct Condition {
    name: String,
    operator: String,
    values: Vec<String>,
}

/// `None` if the account has no such user.
pub async fn read(account: &Account, uid: &str) -> Result<Option<Object>> {
    let path = ["iam", "v1", "resolution", "environment", &account.environment, "effectivepermissions"];
    account.state().rights_read.insert(uid.to_owned());
    let mut rules = Vec::new();
    for number in 1..=MAX_PAGES {
        let request = account.http.get(&path).query(&[("entityType", "user"), ("entityId", uid)]);
        let page =
            match account.fetch_if_present::<Page>(request.query(&[("page", number), ("size", PAGE_SIZE)])).await? {
                None if number == 1 => return Ok(None),
                page => page.map(|page| page.effective_permissions).unwrap_or_default(),
            };
        let is_last = page.len() < PAGE_SIZE;
        rules.extend(page.into_iter().filter(|it| language::is_permission(&it.permission)).flat_map(Permission::rules));
        if is_last {
            let rights = meaning::normal_form(&rules).map_err(|error| EngineError::unavailable(error.to_string()))?;
            return Ok(Some(Object::named(uid).with(STATEMENTS, rights)));
        }
    }
    Err(EngineError::unavailable("the list of effective permissions does not end"))
}

impl Permission {
    fn rules(self) -> impl Iterator<Item = Rule> {
        self.effects.into_iter().map(move |outcome| outcome.rule(vec![self.permission.clone()]))
    }
}

/// The normal form of a policy, from the statements that Dynatrace has parsed. `None` unless all of them can be read.
pub fn of_statements(statements: serde_json::Value) -> Option<Values> {
    #[derive(Deserialize)]
    struct Statement {
        permissions: Vec<String>,
        #[serde(flatten)]
        outcome: Outcome,
    }
    let statements = serde_json::from_value::<Vec<Statement>>(statements).ok().filter(|all| !all.is_empty())?;
    let rules: Vec<Rule> = statements.into_iter().map(|it| it.outcome.rule(it.permissions)).collect();
    meaning::normal_form(&rules).ok()
}

impl Outcome {
    fn rule(self, permissions: Vec<String>) -> Rule {
        Rule {
            permissions,
            effect: (!self.effect.eq_ignore_ascii_case("ALLOW")).then_some(Effect::Deny),
            conditions: self.conditions.into_iter().flatten().map(Condition::understood).collect(),
            depth: None,
        }
    }
}

impl Condition {
    /// The API does not say how it spells operators. A condition that is not understood stays undecided.
    fn understood(self) -> RuleCondition {
        let operator = match self.operator.to_uppercase().replace(['_', ' ', '-'], "").as_str() {
            "=" | "EQ" | "EQUAL" | "EQUALS" => Some(Operator::Equals),
            "!=" | "NE" | "NEQ" | "NOTEQ" | "NOTEQUAL" | "NOTEQUALS" => Some(Operator::NotEquals),
            "IN" => Some(Operator::In),
            "NOTIN" => Some(Operator::NotIn),
            "STARTSWITH" => Some(Operator::StartsWith),
            "NOTSTARTSWITH" => Some(Operator::NotStartsWith),
            "MATCH" | "MATCHES" => Some(Operator::Match),
            "<" | "LT" | "LESSTHAN" => Some(Operator::LessThan),
            ">" | "GT" | "GREATERTHAN" => Some(Operator::GreaterThan),
            _ => None,
        };
        let operator = match (operator, self.values.len()) {
            (Some(Operator::Equals), 2..) => Some(Operator::In),
            (Some(Operator::NotEquals), 2..) => Some(Operator::NotIn),
            (operator, count) => operator.filter(|operator| count == 1 || count > 1 && operator.takes_list()),
        };
        let is_plain = language::is_attribute(&self.name)
            && !self.values.iter().any(|value| value.contains(language::is_unquotable));
        match operator.filter(|_| is_plain) {
            Some(operator) => RuleCondition { key: self.name, operator, values: self.values },
            None => meaning::not_understood(),
        }
    }
}

//! The facts that conditions test.

use std::cmp::Ordering;

use jiff::Timestamp;

use super::super::language::meaning::NOT_UNDERSTOOD;
use super::super::language::template::{self, Placeholder};
use super::super::language::times;
use super::super::reference::{DATE_TIME, DAY, ENVIRONMENT_ID, LEVEL_ID, TIME_OF_DAY, USER_GROUP, WEEK_DAY};
use crate::api::{Operator, RuleCondition};
use crate::grants::{Attributes, View, is_met};

#[derive(Clone, Debug)]
pub struct Request {
    attributes: Attributes,
    now: Timestamp,
    /// It stands for any request from now on, so the clock decides only what time cannot change back.
    pub foresees: bool,
}

impl Request {
    pub fn at(now: Timestamp, with: &Attributes) -> Self {
        Self { attributes: with.clone(), now, foresees: false }
    }

    /// A request in the Engine's environment, at the view's instant.
    pub fn of(view: View<'_>, with: &Attributes) -> Self {
        let attributes = view.with.iter().chain(with).map(|(key, value)| (key.clone(), value.clone())).collect();
        Self { attributes, now: view.now, foresees: view.foresees }
            .in_environment(view.catalog.engine().dynatrace.as_ref().map(|it| &*it.environment_id))
    }

    #[must_use]
    pub fn in_environment(self, id: Option<&str>) -> Self {
        self.knowing(ENVIRONMENT_ID, id).knowing(LEVEL_ID, id)
    }

    /// Adds a fact, unless the asker has given that key.
    #[must_use]
    pub fn knowing(mut self, key: &str, value: Option<&str>) -> Self {
        if let Some(value) = value {
            self.attributes.entry(key.to_owned()).or_insert_with(|| value.to_owned());
        }
        self
    }

    /// `None` if the request does not decide it.
    pub fn meets(&self, condition: &RuleCondition) -> Option<bool> {
        let condition = &self.filled(condition)?;
        match condition.key.as_str() {
            NOT_UNDERSTOOD => None,
            DAY | DATE_TIME | TIME_OF_DAY => self.meets_time(condition),
            WEEK_DAY => self.meets_week_day(condition),
            // One group is enough to meet a condition, and to fail a negated one.
            USER_GROUP => {
                let mut met = template::items(self.attributes.get(USER_GROUP)?).map(|group| is_met(condition, group));
                let is_negated =
                    matches!(condition.operator, Operator::NotEquals | Operator::NotIn | Operator::NotStartsWith);
                Some(if is_negated { met.all(|met| met) } else { met.any(|met| met) })
            }
            key => Some(is_met(condition, self.attributes.get(key)?)),
        }
    }

    /// The condition with its placeholders replaced. `None` if one has no value.
    fn filled(&self, condition: &RuleCondition) -> Option<RuleCondition> {
        let mut values = Vec::new();
        for value in &condition.values {
            let text = template::replace(value, |placeholder| match placeholder {
                Placeholder::Other(key) => self.attributes.get(key).cloned(),
                Placeholder::Parameter(_) => None,
            })?;
            if template::alone(value) == Some(Placeholder::Other(USER_GROUP)) {
                values.extend(template::items(&text).map(str::to_owned));
            } else {
                values.push(text);
            }
        }
        Some(RuleCondition { values, ..condition.clone() })
    }

    /// The instant at which `key` is tested: its own given value, else the given date and time, else the clock.
    /// A given value without a zone is in UTC.
    fn instant(&self, key: &str) -> Option<Timestamp> {
        match [key, DATE_TIME].into_iter().find_map(|key| Some((key, self.attributes.get(key)?))) {
            Some((key, value)) => times::instant(key, value).or_else(|| times::instant(key, &format!("{value}Z"))),
            None => Some(self.now),
        }
    }

    fn meets_time(&self, RuleCondition { key, operator, values }: &RuleCondition) -> Option<bool> {
        let wanted = match operator {
            Operator::LessThan => Ordering::Less,
            Operator::GreaterThan => Ordering::Greater,
            Operator::Equals | Operator::In if values.len() == 1 => Ordering::Equal,
            _ => return None,
        };
        let found = times::compare(key, self.instant(key)?, values.first()?)?;
        let is_final = key != TIME_OF_DAY && (found == Ordering::Greater || found > wanted);
        (is_final || !self.foresees).then_some(found == wanted)
    }

    fn meets_week_day(&self, condition: &RuleCondition) -> Option<bool> {
        let day = match self.attributes.get(WEEK_DAY) {
            Some(given) => given.as_str(),
            None if self.foresees => return None,
            None => times::week_day(self.instant(DAY)?),
        };
        let values = condition.values.iter().map(|value| value.to_lowercase()).collect();
        Some(is_met(&RuleCondition { values, ..condition.clone() }, &day.to_lowercase()))
    }
}

//! Magpai's present access, of which little shows.

use super::model;
use super::rules::{Magpai, sees};
use crate::api::Verb;
use crate::grants::{Asker, Decision, Holdings, ResolvedPolicy};
use crate::plan::Observed;
use crate::review::{AccessReader, ApiKey, Ask, Imported, Known, Listing, Reading, Tie, Unknown};

const NO_MEMBERS: &str = "Magpai has no API that lists a team's members";

impl AccessReader for Magpai {
    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    fn people(&self, _: Reading<'_>) -> Listing<Asker> {
        Listing::unknown(NO_MEMBERS)
    }

    fn decide(&self, _: Reading<'_>, _: &Asker, _: Ask<'_>) -> Known<Decision> {
        Err(Unknown::because(NO_MEMBERS))
    }

    fn decide_for_anyone(&self, reading: Reading<'_>, ask: Ask<'_>) -> Option<Decision> {
        match ask {
            Ask::Workflow(Verb::Run, workflow) => {
                let workflow = reading.require(workflow).ok().filter(|workflow| workflow.is(model::ARCHIVED))?;
                let archived = model::describe_archiving(workflow.unchecked());
                Some(Decision::no(format!("the workflow is {}", archived.as_deref().unwrap_or("archived"))))
            }
            Ask::Use(_) => Some(Decision::no("Magpai has no service users")),
            Ask::Workflow(..) | Ask::Permission(..) => None,
        }
    }

    fn estimate(
        &self,
        reading: Reading<'_>,
        holder: &Holdings<'_>,
        ask: Ask<'_>,
        policy: Option<&ResolvedPolicy<'_>>,
    ) -> Option<Decision> {
        let Ask::Workflow(Verb::View | Verb::Run, workflow) = ask else { return None };
        let visibility = model::shown_by(reading.require(workflow).ok()?.unchecked()).visibility?;
        Some(sees(holder, policy, "Magpai", Some(visibility)))
    }

    fn keys(&self, _: Reading<'_>) -> Listing<ApiKey> {
        Listing::unknown("Magpai has no API that lists its team keys or personal keys")
    }

    fn ties(&self, _: Reading<'_>, _: &Asker) -> Listing<Tie> {
        Listing::unknown("Magpai has no API that lists workflows or shows who created one")
    }

    fn outside_git(&self, ask: Ask<'_>) -> Option<&'static str> {
        match ask {
            Ask::Use(_) => None,
            Ask::Workflow(..) | Ask::Permission(..) => Some("a membership, a key or a setting that Git does not show"),
        }
    }
}

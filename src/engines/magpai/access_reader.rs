//! Magpai's present access, of which little shows.

use super::model;
use super::rules::Magpai;
use crate::api::Verb;
use crate::grants::{Asker, Decision};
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
            Ask::Workflow(Verb::Run, workflow) if reading.require(workflow).ok()?.is(model::ARCHIVED) => {
                Some(Decision::no("the workflow is archived"))
            }
            Ask::Use(_) => Some(Decision::no("Magpai has no service users")),
            Ask::Workflow(..) | Ask::Permission(..) => None,
        }
    }

    fn keys(&self, _: Reading<'_>) -> Listing<ApiKey> {
        Listing::unknown("keys and tokens are not read from Magpai")
    }

    fn ties(&self, _: Reading<'_>, _: &Asker) -> Listing<Tie> {
        Listing::unknown("what an account owns and what runs as it are not read from Magpai")
    }
}

//! Magpai's present access, of which little shows.

use super::model;
use super::rules::Magpai;
use crate::api::Verb;
use crate::grants::{Asker, Decision};
use crate::plan::Observed;
use crate::review::{AccessReader, Ask, Imported};

impl AccessReader for Magpai {
    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    fn people(&self, _: &Observed) -> Vec<Asker> {
        Vec::new()
    }

    /// All but a refusal for everyone depends on membership, which no API shows.
    fn decide(&self, observed: &Observed, _: &Asker, ask: Ask<'_>) -> Option<Decision> {
        match ask {
            Ask::Workflow(Verb::Run, workflow) if observed.get(workflow).found()?.is(model::ARCHIVED) => {
                Some(Decision::no("the workflow is archived"))
            }
            Ask::Use(_) => Some(Decision::no("Magpai has no service users")),
            Ask::Workflow(..) | Ask::Permission(..) => None,
        }
    }
}

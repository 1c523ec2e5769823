//! Magpai's present access, of which little shows.

use super::model;
use super::rules::Magpai;
use crate::api::{Verb, WORKFLOW};
use crate::grants::{Asker, Decision};
use crate::plan::Observed;
use crate::review::{AccessReader, Ask, Imported, ImportedPolicy};

impl AccessReader for Magpai {
    fn import(&self, observed: &Observed) -> Imported {
        let mut imported = Imported::default();
        imported.left_out.push("no API lists Magpai's workflows or members: declare each by hand".to_owned());
        for (workflow, object) in observed.all(WORKFLOW) {
            let spec = model::shown_by(object);
            if model::settings(&spec).next().is_some() {
                imported.policies.push(ImportedPolicy { workflow, spec });
            } else {
                imported.left_out.push(format!("{} shows none of its settings", observed.describe(&workflow)));
            }
        }
        imported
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

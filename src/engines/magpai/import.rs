//! Turns the settings that Magpai shows of known workflows into specs, for `flowgrant import`.

use super::model;
use crate::api::WORKFLOW;
use crate::plan::Observed;
use crate::review::{Imported, ImportedPolicy};

pub fn import(observed: &Observed) -> Imported {
    let mut imported = Imported::default();
    imported.left_out.push("no API lists Magpai's workflows or members: declare each by hand".to_owned());
    for (workflow, object) in observed.all(WORKFLOW) {
        let spec = model::shown_by(object);
        if let Some(archived) = model::describe_archiving(object) {
            imported.left_out.push(format!("{} was {archived}, which no spec records", observed.describe(&workflow)));
        }
        if model::settings(&spec).next().is_some() {
            imported.policies.push(ImportedPolicy { workflow, spec });
        } else {
            imported.left_out.push(format!("{} shows none of its settings", observed.describe(&workflow)));
        }
    }
    imported
}

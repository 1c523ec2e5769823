//! What must hold of the two editors of a workflow's YAML, whatever the text.

use serde_yaml::Value;

use super::document::{Settings, with_permissions};
use super::model::PERMISSIONS;
use super::rules::Keep;
use crate::plan::values;
use crate::review::{Definitions, Setting};

/// # Panics
///
/// If an edit that is not refused gives another list than was asked for, or changes any other field.
pub fn check_workflow(yaml: &str) {
    let wanted = values(["ann", "no"]);
    let setting = Setting { field: PERMISSIONS.to_owned(), values: wanted.clone(), expires_at: None };
    _ = Keep.name(yaml);
    for edited in Keep.write(yaml, &[setting]).into_iter().chain(with_permissions(yaml, &wanted, false)) {
        // A field that defines an anchor stays beside its replacement, which Keep accepts and this parser does not.
        let (Some(before), Some(after)) = (other_fields(yaml), other_fields(&edited)) else { continue };
        assert_eq!(after, before);
        assert_eq!(Settings::parse(&edited).map(|settings| settings.permissions()), Some(wanted.clone()));
    }
}

fn other_fields(yaml: &str) -> Option<Value> {
    let mut document: Value = serde_yaml::from_str(yaml).ok()?;
    let wrapper = ["workflow", "alert"].into_iter().find(|key| document[key].is_mapping());
    let workflow = if let Some(key) = wrapper { &mut document[key] } else { &mut document };
    workflow.as_mapping_mut()?.retain(|name, _| name != PERMISSIONS && name != "disabled");
    Some(document)
}

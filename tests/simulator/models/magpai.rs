use serde_json::{Value, json};

use super::{Fact, Facts, Model, Store, Traits};
use crate::engines::Result;
use crate::plan::{Change, Object, Values};
use crate::simulator::specs::{WORKFLOWS, workflow_id, workflow_name};

/// It can only be observed, so what a run checks is the statuses, and that nothing is written.
pub struct Magpai;

impl Model for Magpai {
    fn traits(&self) -> Traits {
        Traits { is_read_only: true, ..Traits::default() }
    }

    fn connection(&self) -> Value {
        json!({"magpai": {"team": "example"}})
    }

    fn builtin_role(&self, number: u8) -> &'static str {
        ["member", "admin"][usize::from(number)]
    }

    fn policy(&self, _: Vec<Value>) -> Value {
        json!({"visibility": "Owner"})
    }

    fn kinds(&self) -> &'static [&'static str] {
        &["workflow", "team"]
    }

    fn seed(&self) -> Store {
        let mut store = Store::default();
        store.add("team", "example", Object::named("example"));
        for number in 0..WORKFLOWS {
            store.add(
                "workflow",
                workflow_id(number),
                Object::named(workflow_name(number)).with("visibility", ["team"]),
            );
        }
        store
    }

    fn write(&self, _: &mut Store, change: &Change, _: Values) -> Result<()> {
        panic!("Magpai has no API for this write: {change:?}")
    }

    fn facts(&self, _: &Store) -> Facts {
        Facts::new()
    }

    fn edit_by_hand(&self, _: &mut Store, _: &Fact, _: bool) {}
}

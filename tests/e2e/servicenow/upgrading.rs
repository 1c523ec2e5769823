//! What the first release stored, and the platform never honoured or no longer needs.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::contract::Fixture;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn ids_become_names_and_no_write_opens_more_than_is_declared() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let [refund, other] = ["Refund", "Other"].map(|label| engine.lock().db.insert(DEFINITIONS, &[("label", label)]));
    let conditions = json!([{"key": "label", "operator": "StartsWith", "values": ["Ref"]}]);
    let block = json!({"contentFilters": [{"name": "ours", "table": DEFINITIONS, "conditions": conditions}]});
    let more = json!({"externalName": "u_author", "serviceNow": block});
    bed.apply(ROLE, "authors", with(giving(&["playbook.write"], &[user("alice")]), more)).await;
    let access = json!([with(role("authors"), json!({"verbs": ["edit"]}))]);
    bed.apply(POLICY, "refund", json!({"workflows": [{"type": "ActivityDefinition", "id": refund}], "access": access}))
        .await;
    let mut operator = bed.operator();
    let inventories = [bed.ready(ROLE, "authors").await, bed.ready(POLICY, "refund").await]
        .map(|it| it["status"]["inventory"].clone());
    operator.terminate().await;
    {
        let db = &mut engine.lock().db;
        let (id, rule) = (db.id(ROLES, "u_author").unwrap(), db.rows(RULES)[0]["sys_id"].clone());
        db.update(RULES, &rule, &[("role", &id)]);
        db.update(DEFINITIONS, &refund, &[(REQUIRED_ROLES, &id)]);
    }
    let users = || {
        let db = &engine.lock().db;
        [("alice", &refund), ("alice", &other), ("bystander", &refund)]
            .map(|(user, id)| db.may_use_definition(user, id))
    };
    assert_eq!(users(), [false; 3]);
    scene.take_writes();

    let _operator = bed.operator();
    eventually("the filter and the list work", async || users() == [true, false, false]).await;
    bed.scan().await;
    let after = [bed.ready(ROLE, "authors").await, bed.ready(POLICY, "refund").await];
    assert_eq!(after.map(|it| it["status"]["inventory"].clone()), inventories);
    let writes = scene.take_writes().into_iter().filter_map(|call| serde_json::from_slice::<Value>(&call.body).ok());
    let stored = |body: Value| [REQUIRED_ROLES, "conditions", "role"].iter().find_map(|it| body.get(it).cloned());
    assert_eq!(
        writes.map(|body| stored(body).unwrap()).collect::<Vec<_>>(),
        ["u_author", "labelSTARTSWITHRef", "u_author"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_note_of_what_remains_moves_out_of_the_inventory_without_a_write() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().db.add_group("Desk", &["alice"], &["playbook.admin"]);
    let untouched = engine.unmanaged().await;
    let alice = engine.lock().db.id(USERS, "alice");
    bed.apply(ROLE, "authors", giving(&["pd_author"], &[])).await;
    let note = json!({
        "kind": "user", "targets": [alice], "field": "remainsByInheritance", "ownership": "Shared",
        "grants": [{"value": "pd_author"}],
    });
    bed.patch_status(ROLE, "authors", json!({"inventory": [note]})).await;
    let _operator = bed.operator();
    bed.scan().await;
    let role = bed.until(ROLE, "authors", "rid of the note", |role| role["status"]["inventory"].is_null()).await;
    assert_eq!(remaining(&role), [r#"user "alice" still has pd_author through the group Desk > playbook.admin"#]);
    bed.delete(ROLE, "authors").await;
    scene.assert_no_writes();
    assert_eq!(engine.unmanaged().await, untouched);
}

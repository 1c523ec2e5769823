//! The Automation API, and its rules on owners and actors.

use serde_json::{Value, json};

use super::{Call, Reply, State, TIME};

const ADMIN: &str = "automation:workflows:admin";

#[derive(Clone, Debug)]
pub struct Workflow {
    pub id: String,
    pub title: String,
    pub owner: String,
    pub is_private: bool,
    pub actor: String,
    pub editor: String,
    /// Further fields, such as `tasks`. They are laid over the others.
    pub rest: Value,
}

fn refusal(code: u16, details: &Value) -> Reply {
    (code, json!({"error": {"code": code, "message": "refused", "details": details}}))
}

impl State {
    /// A private workflow, as `creator` would make it. Returns its id.
    pub fn add_workflow(&mut self, title: &str, creator: &str) -> String {
        let (id, by) = (self.account.new_id(), || creator.to_owned());
        let task = json!({"name": "say", "action": "dynatrace.automations:run-javascript", "input": {"script": "workflow-body"}});
        let rest = json!({"tasks": {"say": task}});
        self.positions.insert(id.clone(), self.workflows.len());
        self.workflows.push(Workflow {
            id: id.clone(),
            title: title.into(),
            owner: by(),
            is_private: true,
            actor: by(),
            editor: by(),
            rest,
        });
        id
    }

    pub fn workflow(&mut self, id: &str) -> &mut Workflow {
        &mut self.workflows[self.positions[id]]
    }

    pub fn delete_workflow(&mut self, id: &str) {
        self.workflows.retain(|workflow| workflow.id != id);
        self.positions = self.workflows.iter().enumerate().map(|(i, workflow)| (workflow.id.clone(), i)).collect();
    }

    fn reaches(&self, uid: &str, workflow: &Workflow) -> bool {
        !workflow.is_private || workflow.owner == uid || self.account.users[uid].groups.contains(&workflow.owner)
    }

    pub fn may_run(&self, uid: &str, id: &str) -> bool {
        self.account.holds(uid, "automation:workflows:run", &[])
            && (self.reaches(uid, &self.workflows[self.positions[id]]) || self.account.holds(uid, ADMIN, &[]))
    }

    /// An update by `editor`, who becomes the actor unless it is made in admin mode or the actor is a service user.
    pub fn edit(&mut self, editor: &str, admin_mode: bool, id: &str, fields: &Value) -> Result<(), Value> {
        let is_service_user = |uid: &str| self.account.users.get(uid).is_some_and(|user| user.name.is_some());
        let mut workflow = self.workflows[self.positions[id]].clone();
        if !(admin_mode && self.behaviour.admin_mode_keeps_actor || is_service_user(&workflow.actor)) {
            editor.clone_into(&mut workflow.actor);
        }
        for (field, value) in fields.as_object().unwrap() {
            let text = value.as_str().unwrap_or_default();
            match field.as_str() {
                "actor" if is_service_user(text) && !self.account.may_use(editor, text) => {
                    return Err(json!({"actor": ["You may not use this service user."]}));
                }
                "actor"
                    if !(is_service_user(text)
                        || text == editor
                        || admin_mode && self.behaviour.any_person_may_be_actor) =>
                {
                    return Err(json!({"actor": ["Only a service user can be chosen."]}));
                }
                "owner" if self.account.groups.contains_key(text) != (fields["ownerType"] == "GROUP") => {
                    return Err(json!({"owner": ["There is no such owner."]}));
                }
                "actor" => text.clone_into(&mut workflow.actor),
                "owner" if !self.behaviour.ignores_owner => text.clone_into(&mut workflow.owner),
                "owner" | "ownerType" => {}
                "isPrivate" => workflow.is_private = value.as_bool().unwrap(),
                "title" => text.clone_into(&mut workflow.title),
                _ => workflow.rest[field] = value.clone(),
            }
        }
        editor.clone_into(&mut workflow.editor);
        *self.workflow(id) = workflow;
        Ok(())
    }

    pub(super) fn serve_automation(&mut self, call: &Call<'_>, path: &[&str]) -> Reply {
        let (caller, admin_mode) = (self.operator.clone(), call.parameter("adminAccess") == Some("true"));
        let usual = if call.method == "GET" { "automation:workflows:read" } else { "automation:workflows:write" };
        let mut needed = [usual].into_iter().chain(admin_mode.then_some(ADMIN));
        if let Some(lacking) = needed.find(|permission| !self.account.holds(&caller, permission, &[])) {
            return refusal(403, &json!({"missingPermissions": [lacking]}));
        }
        let is_visible = |workflow: &Workflow| admin_mode || self.reaches(&caller, workflow);
        match (call.method, path) {
            ("GET", ["settings", "user-permissions"]) => {
                (200, self.account.statements_of(&caller).flat_map(|statement| statement.permissions).collect())
            }
            ("GET", ["settings", "user"]) => (200, json!({"groups": self.account.users[&caller].groups})),
            ("GET", ["workflows"]) => {
                let search = call.parameter("search").unwrap_or_default();
                let all =
                    self.workflows.iter().filter(|workflow| is_visible(workflow) && workflow.title.contains(search));
                let shown = all
                    .clone()
                    .skip(call.number("offset", 0))
                    .take(call.number("limit", 100).min(self.behaviour.largest_page));
                (
                    200,
                    json!({"count": all.count(), "results": shown.map(|it| self.workflow_json(&it.id)).collect::<Value>()}),
                )
            }
            ("POST", ["workflows"]) => {
                let id = self.add_workflow(call.text("title"), &caller);
                (201, self.workflow_json(&id))
            }
            (_, ["workflows", id]) if !self.positions.get(*id).is_some_and(|at| is_visible(&self.workflows[*at])) => {
                refusal(404, &json!({}))
            }
            ("GET", ["workflows", id]) => (200, self.workflow_json(id)),
            ("PATCH", ["workflows", id]) => match self.edit(&caller, admin_mode, id, call.body) {
                Ok(()) => (200, self.workflow_json(id)),
                Err(details) => refusal(400, &details),
            },
            ("DELETE", ["workflows", id]) => {
                self.delete_workflow(id);
                (204, Value::Null)
            }
            _ => panic!("the stand-in has no {} {path:?}", call.method),
        }
    }

    fn workflow_json(&self, id: &str) -> Value {
        let Workflow { id, title, owner, is_private, actor, editor, rest } = &self.workflows[self.positions[id]];
        let mut body = json!({
            "id": id, "title": title, "type": "STANDARD", "version": 1, "triggerType": "Manual", "lastExecution": null,
            "owner": owner, "ownerType": if self.account.users.contains_key(owner) { "USER" } else { "GROUP" },
            "isPrivate": is_private, "actor": actor,
            "modificationInfo": {"createdBy": editor, "createdTime": TIME, "lastModifiedBy": editor, "lastModifiedTime": TIME},
        });
        body.as_object_mut().unwrap().extend(rest.as_object().unwrap().clone());
        body
    }
}

//! The account API. A call that replaces a whole list is not here, so making one fails the test.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::account::{Account, Policy};
use super::{ACCOUNT, Behaviour, Call, ENVIRONMENT, Reply, TIME, statements};

pub(super) const DONE: Reply = (204, Value::Null);

pub(super) fn refusal(code: u16, message: &str) -> Reply {
    (code, json!({"code": code, "message": message, "errorsMap": {}}))
}

pub(super) fn found(body: Option<Value>) -> Reply {
    body.map_or_else(|| refusal(404, "not found"), |body| (200, body))
}

fn counted(items: impl Iterator<Item = Value>) -> Value {
    let items: Vec<Value> = items.collect();
    json!({"count": items.len(), "items": items})
}

pub(super) fn page<T>(items: impl Iterator<Item = T>, call: &Call<'_>, size: usize) -> impl Iterator<Item = T> {
    items.skip((call.number("page", 1) - 1) * size).take(size)
}

fn level(policy: &Policy) -> (&'static str, &'static str) {
    if policy.is_global { ("global", "global") } else { ("account", ACCOUNT) }
}

impl Account {
    pub(super) fn read(&self, call: &Call<'_>, path: &[&str], behaviour: &Behaviour) -> Reply {
        let largest_page = behaviour.largest_page;
        found(match *path {
            ["accounts", ACCOUNT, "users"] => Some(counted(
                self.users.iter().filter(|(_, user)| user.name.is_none()).map(|(uid, _)| self.user_json(uid)),
            )),
            ["accounts", ACCOUNT, "groups"] => Some(counted(self.groups.keys().map(|uuid| self.group_json(uuid)))),
            ["accounts", ACCOUNT, "groups", uuid, "users"] => {
                let is_shown = |uid: &&String| behaviour.groups_show_service_users || self.users[*uid].name.is_none();
                let members = self.groups.get(uuid).map(|group| group.members.iter().filter(is_shown));
                members.map(|members| counted(members.map(|uid| self.user_json(uid))))
            }
            ["accounts", ACCOUNT, "service-users"] => {
                let all = self.users.iter().filter(|(_, user)| user.name.is_some()).map(|(uid, _)| uid);
                let shown = page(all.clone(), call, call.number("page-size", 100).min(largest_page));
                Some(
                    json!({"totalCount": all.count(), "results": shown.map(|uid| self.user_json(uid)).collect::<Value>()}),
                )
            }
            ["accounts", ACCOUNT, "users", email] => {
                self.uids.get(&email.to_lowercase()).map(|uid| self.record_json(uid))
            }
            ["repo", "account", ACCOUNT, "limits"] => {
                let entry = |count: usize, limit: &str| json!({"count": count, "limit": limit});
                let (bindings, boundaries) =
                    (entry(self.all_bindings().count(), "30000"), entry(self.boundaries.len(), "2000"));
                Some(
                    json!({"policies": entry(self.own_policies(), "200"), "bindings": bindings, "boundaries": boundaries}),
                )
            }
            ["repo", "account", ACCOUNT, "boundaries"] => Some(self.boundaries_json(call, largest_page)),
            ["repo", "environment", ENVIRONMENT, "policies", "aggregate"] => {
                let rows = self.policies.iter().map(|(uuid, policy)| {
                    let (kind, id) = level(policy);
                    json!({"uuid": uuid, "name": policy.name, "description": policy.description, "levelType": kind, "levelId": id})
                });
                Some(json!({"policyOverviewList": rows.collect::<Value>()}))
            }
            ["repo", kind, id, "policies", uuid] => {
                self.policies.get(uuid).filter(|policy| level(policy) == (kind, id)).map(|_| self.policy_json(uuid))
            }
            ["repo", kind @ "environment", id @ ENVIRONMENT, "bindings", ref pair @ ..]
            | ["repo", kind @ "account", id @ ACCOUNT, "bindings", ref pair @ ..] => Some(
                json!({"levelType": kind, "levelId": id, "policyBindings": self.bindings_json(kind == "account", pair)}),
            ),
            ["resolution", "environment", ENVIRONMENT, "effectivepermissions"] => self.effective_json(call),
            _ => panic!("the stand-in has no GET {path:?}"),
        })
    }

    pub(super) fn write(&mut self, call: &Call<'_>, path: &[&str], behaviour: &Behaviour) -> Reply {
        match (call.method, path) {
            ("POST", ["accounts", ACCOUNT, "users"]) => (self.add_user(call.text("email")), (201, Value::Null)).1,
            ("POST", ["accounts", ACCOUNT, "users", email]) => {
                let groups = call.body.as_array().unwrap().iter().map(|group| group.as_str().unwrap());
                self.change_memberships(email, groups.collect(), Self::join, 201)
            }
            ("DELETE", ["accounts", ACCOUNT, "users", email, "groups"]) => {
                self.change_memberships(email, vec![call.parameter("group-uuid").unwrap()], Self::leave, 200)
            }
            ("DELETE", ["accounts", ACCOUNT, "users", email]) => self.delete_user(&self.uid(email)),
            ("POST", ["accounts", ACCOUNT, "groups"]) => self.create_group(&call.body[0]),
            ("DELETE", ["accounts", ACCOUNT, "groups", uuid]) => {
                let Some(group) = self.groups.remove(*uuid) else { return found(None) };
                group.members.iter().for_each(|uid| self.leave(uuid, uid));
                self.bindings.remove(*uuid);
                (200, json!(1))
            }
            ("POST", ["accounts", ACCOUNT, "service-users"]) => {
                let uid = self.add_service_user(call.text("name"), call.text("description"));
                let mut user = self.user_json(&uid);
                user["groupUuid"] = self.new_id().into();
                (201, user)
            }
            ("DELETE", ["accounts", ACCOUNT, "service-users", uid]) => self.delete_user(uid),
            ("PUT", ["repo", "account", ACCOUNT, "policies", uuid]) => self.put_policy(call, uuid),
            ("DELETE", ["repo", "account", ACCOUNT, "policies", uuid]) => {
                assert_eq!(call.parameter("force"), Some("false"), "forcing removes others' bindings");
                if self.all_bindings().any(|(policy, ..)| policy == uuid) {
                    return refusal(400, "the policy is in use");
                }
                self.policies.remove(*uuid).map_or_else(|| found(None), |_| DONE)
            }
            (
                _,
                ["repo", kind @ "environment", ENVIRONMENT, "bindings", policy, group]
                | ["repo", kind @ "account", ACCOUNT, "bindings", policy, group],
            ) => self.change_binding(call, (policy, group), *kind == "account", behaviour),
            (_, ["repo", "account", ACCOUNT, "boundaries", uuid]) => self.change_boundary(call, uuid, behaviour),
            _ => panic!("the stand-in has no {} {path:?}", call.method),
        }
    }

    fn own_policies(&self) -> usize {
        self.policies.values().filter(|policy| !policy.is_global).count()
    }

    fn change_memberships(
        &mut self,
        email: &str,
        groups: Vec<&str>,
        change: fn(&mut Self, &str, &str),
        status: u16,
    ) -> Reply {
        let Some(uid) = self.uids.get(&email.to_lowercase()).cloned() else { return found(None) };
        for group in groups {
            match self.groups.get(group).map(|group| group.owner) {
                Some("LOCAL") => change(self, group, &uid),
                Some(owner) => panic!("the members of a {owner} group were edited"),
                None => return found(None),
            }
        }
        (status, Value::Null)
    }

    fn delete_user(&mut self, uid: &str) -> Reply {
        let Some(user) = self.users.remove(uid) else { return found(None) };
        self.uids.remove(&user.email.to_lowercase());
        user.groups.iter().for_each(|group| self.leave(group, uid));
        (200, Value::Null)
    }

    fn create_group(&mut self, group: &Value) -> Reply {
        let [name, description] = ["name", "description"].map(|field| group[field].as_str().unwrap_or_default());
        if self.group(name).is_some() || description.chars().count() > 255 {
            return refusal(400, "the name is taken, or the description is too long");
        }
        let uuid = self.add_group(name, "LOCAL");
        description.clone_into(&mut self.groups.get_mut(&uuid).unwrap().description);
        (201, json!([self.group_json(&uuid)]))
    }

    fn put_policy(&mut self, call: &Call<'_>, uuid: &str) -> Reply {
        let [name, description, text] =
            ["name", "description", "statementQuery"].map(|field| call.text(field).to_owned());
        let statements = match statements::parse(&text) {
            Ok(statements) => statements,
            Err(cause) => {
                return (
                    400,
                    json!({"code": 400, "message": "invalid policy", "errorsMap": {"statementQuery": cause}}),
                );
            }
        };
        if !self.policies.contains_key(uuid) && self.own_policies() >= 200 {
            return refusal(400, "the account has 200 policies");
        }
        let replaced =
            self.policies.insert(uuid.to_owned(), Policy { name, description, text, is_global: false, statements });
        if replaced.is_some() { DONE } else { (201, self.policy_json(uuid)) }
    }

    fn user_json(&self, uid: &str) -> Value {
        let user = &self.users[uid];
        match &user.name {
            Some(name) => {
                json!({"uid": uid, "email": user.email, "name": name, "description": user.description, "createdAt": TIME})
            }
            None => json!({"uid": uid, "email": user.email, "name": "A", "surname": "Person", "userStatus": "ACTIVE"}),
        }
    }

    fn record_json(&self, uid: &str) -> Value {
        let group = |uuid: &String| {
            let group = &self.groups[uuid];
            json!({
                "uuid": uuid, "groupName": group.name, "description": group.description, "owner": group.owner,
                "accountUUID": ACCOUNT, "accountName": "Example", "createdAt": TIME, "updatedAt": TIME,
            })
        };
        let user = &self.users[uid];
        json!({"uid": uid, "email": user.email, "groups": user.groups.iter().map(group).collect::<Value>()})
    }

    fn group_json(&self, uuid: &str) -> Value {
        let group = &self.groups[uuid];
        json!({"uuid": uuid, "name": group.name, "description": group.description, "owner": group.owner, "createdAt": TIME, "updatedAt": TIME})
    }

    fn policy_json(&self, uuid: &str) -> Value {
        let Policy { name, description, text, statements, .. } = &self.policies[uuid];
        json!({"uuid": uuid, "name": name, "description": description, "tags": [], "statementQuery": text, "statements": statements})
    }

    fn effective_json(&self, call: &Call<'_>) -> Option<Value> {
        let uid = call.parameter("entityId").filter(|uid| self.users.contains_key(*uid))?;
        let mut effects = BTreeMap::<String, Vec<Value>>::new();
        for statement in self.statements_of(uid) {
            let effect =
                json!({"effect": statement.effect, "conditions": statement.conditions, "effectivePolicies": []});
            statement
                .permissions
                .iter()
                .for_each(|permission| effects.entry(permission.clone()).or_default().push(effect.clone()));
        }
        let rows =
            effects.into_iter().map(|(permission, effects)| json!({"permission": permission, "effects": effects}));
        Some(json!({"effectivePermissions": page(rows, call, call.number("size", 100)).collect::<Value>()}))
    }
}

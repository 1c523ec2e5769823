//! The account API. A call that replaces a whole list is not here, so making one fails the test.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::account::{Account, Binding, Policy};
use super::{ACCOUNT, Call, ENVIRONMENT, Reply, TIME, statements};

const DONE: Reply = (204, Value::Null);

fn refusal(code: u16, message: &str) -> Reply {
    (code, json!({"code": code, "message": message, "errorsMap": {}}))
}

fn found(body: Option<Value>) -> Reply {
    body.map_or_else(|| refusal(404, "not found"), |body| (200, body))
}

fn counted(items: impl Iterator<Item = Value>) -> Value {
    let items: Vec<Value> = items.collect();
    json!({"count": items.len(), "items": items})
}

fn page<T>(items: impl Iterator<Item = T>, call: &Call<'_>, size: usize) -> impl Iterator<Item = T> {
    items.skip((call.number("page", 1) - 1) * size).take(size)
}

fn level(policy: &Policy) -> (&'static str, &'static str) {
    if policy.is_global { ("global", "global") } else { ("account", ACCOUNT) }
}

impl Account {
    pub(super) fn read(&self, call: &Call<'_>, path: &[&str], largest_page: usize) -> Reply {
        found(match *path {
            ["accounts", ACCOUNT, "users"] => Some(counted(
                self.users.iter().filter(|(_, user)| user.name.is_none()).map(|(uid, _)| self.user_json(uid)),
            )),
            ["accounts", ACCOUNT, "groups"] => Some(counted(self.groups.keys().map(|uuid| self.group_json(uuid)))),
            ["accounts", ACCOUNT, "groups", uuid, "users"] => {
                self.groups.get(uuid).map(|group| counted(group.members.iter().map(|uid| self.user_json(uid))))
            }
            ["accounts", ACCOUNT, "service-users"] => {
                let all = self.users.iter().filter(|(_, user)| user.name.is_some()).map(|(uid, _)| uid);
                let shown = page(all.clone(), call, call.number("page-size", 100).min(largest_page));
                Some(
                    json!({"totalCount": all.count(), "results": shown.map(|uid| self.user_json(uid)).collect::<Value>()}),
                )
            }
            ["repo", "account", ACCOUNT, "limits"] => {
                let entry = |count: usize, limit: &str| json!({"count": count, "limit": limit});
                let bindings = entry(self.all_bindings().count(), "30000");
                Some(
                    json!({"policies": entry(self.own_policies(), "200"), "bindings": bindings, "boundaries": entry(0, "2000")}),
                )
            }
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
            ["repo", kind @ "environment", id @ ENVIRONMENT, "bindings"]
            | ["repo", kind @ "account", id @ ACCOUNT, "bindings"] => {
                Some(json!({"levelType": kind, "levelId": id, "policyBindings": self.bindings_json(kind == "account")}))
            }
            ["resolution", "environment", ENVIRONMENT, "effectivepermissions"] => self.effective_json(call),
            _ => panic!("the stand-in has no GET {path:?}"),
        })
    }

    pub(super) fn write(&mut self, call: &Call<'_>, path: &[&str]) -> Reply {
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
            ("PUT" | "DELETE", ["repo", "environment", ENVIRONMENT, "bindings", policy, group]) => {
                self.change_binding(call, policy, group)
            }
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

    /// Without a filter, a call reaches every binding of the pair.
    fn change_binding(&mut self, call: &Call<'_>, policy: &str, group: &str) -> Reply {
        if !self.policies.contains_key(policy) || !self.groups.contains_key(group) {
            return found(None);
        }
        let filter = call
            .query
            .iter()
            .filter_map(|(name, value)| Some((name.strip_prefix("metadata[")?.strip_suffix(']')?, value)));
        let is_meant = |binding: &Binding| {
            !binding.is_account_wide && filter.clone().all(|(key, value)| binding.metadata.get(key) == Some(value))
        };
        let pair = self.bindings.entry(group.to_owned()).or_default().entry(policy.to_owned()).or_default();
        let meant = pair.iter().filter(|binding| is_meant(binding)).count();
        if meant > 1 || meant == 0 && call.method == "DELETE" {
            return refusal(400, "the call must match one binding");
        }
        pair.retain(|binding| !is_meant(binding));
        if call.method == "PUT" {
            pair.push(Binding {
                metadata: serde_json::from_value(call.body["metadata"].clone()).unwrap_or_default(),
                ..Binding::default()
            });
        }
        DONE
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

    fn group_json(&self, uuid: &str) -> Value {
        let group = &self.groups[uuid];
        json!({"uuid": uuid, "name": group.name, "description": group.description, "owner": group.owner, "createdAt": TIME, "updatedAt": TIME})
    }

    fn policy_json(&self, uuid: &str) -> Value {
        let Policy { name, description, text, statements, .. } = &self.policies[uuid];
        json!({"uuid": uuid, "name": name, "description": description, "tags": [], "statementQuery": text, "statements": statements})
    }

    /// A real account leaves out what is not set, `boundaries` included.
    fn bindings_json(&self, account_wide: bool) -> Value {
        let rows = self.all_bindings().filter(|(.., binding)| binding.is_account_wide == account_wide);
        let row = |(policy, group, binding): (_, _, &Binding)| {
            let mut row = json!({"policyUuid": policy, "groups": [group], "parameters": binding.parameters, "metadata": binding.metadata});
            row.as_object_mut().unwrap().retain(|_, value| *value != json!({}));
            row
        };
        rows.map(row).collect()
    }

    fn effective_json(&self, call: &Call<'_>) -> Option<Value> {
        let uid = call.parameter("entityId").filter(|uid| self.users.contains_key(*uid))?;
        let mut effects = BTreeMap::<&str, Vec<Value>>::new();
        for statement in self.statements_of(uid) {
            let effect =
                json!({"effect": statement.effect, "conditions": statement.conditions, "effectivePolicies": []});
            statement
                .permissions
                .iter()
                .for_each(|permission| effects.entry(permission).or_default().push(effect.clone()));
        }
        let rows =
            effects.into_iter().map(|(permission, effects)| json!({"permission": permission, "effects": effects}));
        Some(json!({"effectivePermissions": page(rows, call, call.number("size", 100)).collect::<Value>()}))
    }
}

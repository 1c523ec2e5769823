//! The account API's bindings and boundaries.

use serde_json::{Value, json};

use super::account::{Account, Binding};
use super::iam::{DONE, found, page, refusal};
use super::{ACCOUNT, Behaviour, Call, Reply, statements};

impl Account {
    /// Without a filter, a `PUT` or a `DELETE` reaches every binding of the pair at its level.
    pub(super) fn change_binding(
        &mut self,
        call: &Call<'_>,
        (policy, group): (&str, &str),
        is_account_wide: bool,
        behaviour: &Behaviour,
    ) -> Reply {
        let new = Binding {
            parameters: serde_json::from_value(call.body["parameters"].clone()).unwrap_or_default(),
            metadata: serde_json::from_value(call.body["metadata"].clone()).unwrap_or_default(),
            boundaries: serde_json::from_value(call.body["boundaries"].clone()).unwrap_or_default(),
            is_account_wide,
        };
        let has_boundaries = new.boundaries.iter().all(|uuid| self.boundaries.contains_key(uuid));
        if !self.policies.contains_key(policy) || !self.groups.contains_key(group) || !has_boundaries {
            return found(None);
        }
        let is_meant = |binding: &Binding| {
            let passes = |(name, value): &(String, String)| match name.trim_end_matches(']').split_once('[') {
                Some(("metadata", key)) => binding.metadata.get(key) == Some(value),
                Some(("parameters", key)) => binding.parameters.get(key) == Some(value),
                _ => true,
            };
            binding.is_account_wide == is_account_wide && call.query.iter().all(passes)
        };
        let pair = self.bindings.entry(group.to_owned()).or_default().entry(policy.to_owned()).or_default();
        if call.method == "POST" {
            if pair.iter().any(|it| is_meant(it) && it.parameters == new.parameters && it.metadata == new.metadata) {
                return refusal(400, "the binding exists");
            }
        } else {
            let meant = pair.iter().filter(|binding| is_meant(binding)).count();
            if meant > 1 || meant == 0 && (call.method == "DELETE" || !behaviour.put_creates_bindings) {
                return refusal(400, "the call must match one binding");
            }
            pair.retain(|binding| !is_meant(binding));
        }
        pair.extend((call.method != "DELETE").then_some(new));
        DONE
    }

    /// A real account leaves out what is not set, `boundaries` included.
    pub(super) fn bindings_json(&self, account_wide: bool, pair: &[&str]) -> Value {
        let rows = self.all_bindings().filter(|(policy, group, binding)| {
            binding.is_account_wide == account_wide && (pair.is_empty() || pair == [policy.as_str(), group.as_str()])
        });
        let row = |(policy, group, Binding { parameters, metadata, boundaries, .. }): (_, _, &Binding)| {
            let mut row = json!({
                "policyUuid": policy, "groups": [group],
                "parameters": parameters, "metadata": metadata, "boundaries": boundaries,
            });
            row.as_object_mut().unwrap().retain(|_, value| *value != json!({}) && *value != json!([]));
            row
        };
        rows.map(row).collect()
    }

    pub(super) fn change_boundary(&mut self, call: &Call<'_>, uuid: &str, behaviour: &Behaviour) -> Reply {
        if call.method == "DELETE" {
            if self.all_bindings().any(|(.., binding)| binding.boundaries.iter().any(|used| used == uuid)) {
                return refusal(400, "the boundary is in use");
            }
            return self.boundaries.remove(uuid).map_or_else(|| found(None), |_| DONE);
        }
        assert_eq!(call.method, "PUT");
        if let Err(cause) = statements::parse_boundary(call.text("boundaryQuery")) {
            return refusal(400, &cause);
        }
        let is_new = !self.boundaries.contains_key(uuid);
        let metadata = if behaviour.boundaries_keep_metadata { call.body["metadata"].clone() } else { json!({}) };
        self.put_boundary(uuid, call.text("name"), call.text("boundaryQuery"), metadata);
        if is_new { (201, self.boundary_json(uuid)) } else { DONE }
    }

    pub(super) fn boundaries_json(&self, call: &Call<'_>, largest_page: usize) -> Value {
        let size = call.number("size", 100).min(largest_page);
        let content: Value = page(self.boundaries.keys(), call, size).map(|uuid| self.boundary_json(uuid)).collect();
        json!({"pageSize": size, "pageNumber": call.number("page", 1), "totalCount": self.boundaries.len(), "content": content})
    }

    fn boundary_json(&self, uuid: &str) -> Value {
        let boundary = &self.boundaries[uuid];
        json!({
            "uuid": uuid, "levelType": "account", "levelId": ACCOUNT, "name": boundary.name,
            "boundaryQuery": boundary.query, "boundaryConditions": boundary.conditions, "metadata": boundary.metadata,
        })
    }
}

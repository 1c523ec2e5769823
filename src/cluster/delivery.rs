//! Adds Kubernetes Secrets to an engine's objects, so that handing over a service user's credentials is planned,
//! inventoried and revoked like any other grant.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Api, DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::core::ObjectMeta;
use secrecy::ExposeSecret;
use serde_json::json;

use super::{Cluster, MANAGER, Refused, in_time};
use crate::api::Reason;
use crate::engines::{Adapter, Credentials, EngineError, Preflight, Result, SECRET, secret_fields};
use crate::plan::{Change, Object, Observed, Query, Target};

const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
const GRANT: &str = "flowgrant.dev/grant";
const HOLDS: &str = "flowgrant.dev/holds";
const KEYS: &str = "flowgrant.dev/keys";

/// An adapter that handles Secrets itself, and passes every other object on to `engine`.
pub(super) struct Delivering {
    pub engine: Box<dyn Adapter>,
    pub cluster: Cluster,
}

fn annotation<'a>(secret: &'a ObjectMeta, name: &str) -> Option<&'a String> {
    secret.annotations.as_ref()?.get(name)
}

fn is_ours(secret: &ObjectMeta) -> bool {
    secret.labels.as_ref().and_then(|labels| labels.get(MANAGED_BY)).is_some_and(|manager| manager == MANAGER)
        && annotation(secret, GRANT).is_some()
}

/// Whether the Secret still has the values that flowgrant wrote, which it need not be allowed to read. The API server
/// takes a key away from its field manager when anyone else changes or removes it.
fn is_intact(secret: &ObjectMeta) -> bool {
    let entries = secret.managed_fields.iter().flatten().filter(|entry| entry.manager.as_deref() == Some(MANAGER));
    let data = entries.filter_map(|entry| entry.fields_v1.as_ref()?.0.get("f:data")?.as_object());
    let owned: BTreeSet<&str> = data.flat_map(|keys| keys.keys().filter_map(|key| key.strip_prefix("f:"))).collect();
    // A Secret without the list of keys has a single one.
    annotation(secret, KEYS).map_or(!owned.is_empty(), |keys| keys.split(',').all(|key| owned.contains(key)))
}

/// The credentials that one of our Secrets holds. One that was changed holds something still, so it can be revoked.
fn held_by(secret: &ObjectMeta) -> Option<String> {
    let reference = annotation(secret, HOLDS).filter(|_| is_ours(secret))?;
    Some(if is_intact(secret) { reference.clone() } else { format!("{reference} (changed by hand)") })
}

impl Delivering {
    fn locate<'a>(&self, id: &'a str) -> (Api<Secret>, &'a str) {
        let (namespace, name) = id.split_once('/').unwrap_or(("", id));
        (Api::namespaced(self.cluster.client.clone(), namespace), name)
    }

    /// Fetches a Secret's metadata. An install that may write Secrets but not read them gets it from an empty dry-run
    /// patch.
    async fn inspect(&self, id: &str) -> anyhow::Result<Option<ObjectMeta>> {
        let (secrets, name) = self.locate(id);
        let mut found = in_time(secrets.get_metadata(name)).await;
        if found.as_ref().err().and_then(Refused::code_of) == Some(403) {
            found = in_time(secrets.patch_metadata(name, &PatchParams::default().dry_run(), &Patch::Merge(json!({}))))
                .await;
        }
        match found {
            Ok(secret) => Ok(Some(secret.metadata)),
            Err(error) if Refused::code_of(&error) == Some(404) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn add_secrets(&self, targets: &BTreeSet<Target>, mut observed: Observed) -> Observed {
        for target in targets.iter().filter(|target| target.kind == SECRET).cloned() {
            match self.inspect(&target.id).await {
                Ok(Some(secret)) => {
                    let object = Object::named(&target.id)
                        .with(secret_fields::HOLDS, held_by(&secret))
                        .with(secret_fields::GRANT, annotation(&secret, GRANT).filter(|_| is_ours(&secret)));
                    observed.insert(target, object.flag(secret_fields::FOREIGN, !is_ours(&secret)));
                }
                Ok(None) => observed.mark_absent(target),
                Err(error) => observed.mark_unreadable(target, error.to_string()),
            }
        }
        observed
    }

    async fn write(
        &self,
        change: &Change,
        existing: Option<ObjectMeta>,
        content: Option<(&String, Credentials)>,
    ) -> anyhow::Result<()> {
        let (secrets, name) = self.locate(&change.target.id);
        let Some((reference, credentials)) = content else {
            let Some(ObjectMeta { uid, resource_version, .. }) = existing else { return Ok(()) };
            let unchanged = DeleteParams::default().preconditions(Preconditions { resource_version, uid });
            return in_time(secrets.delete(name, &unchanged)).await.map(drop);
        };
        let grant = change.resources.first().map(|grant| grant.name.clone()).unwrap_or_default();
        let keys = credentials.0.keys().map(String::as_str).collect::<Vec<_>>().join(",");
        let annotations = [(GRANT, grant), (HOLDS, reference.clone()), (KEYS, keys)];
        let metadata = ObjectMeta {
            name: Some(name.to_owned()),
            resource_version: existing.as_ref().and_then(|secret| secret.resource_version.clone()),
            labels: Some(BTreeMap::from([(MANAGED_BY.to_owned(), MANAGER.to_owned())])),
            annotations: Some(annotations.map(|(name, value)| (name.to_owned(), value)).into()),
            ..ObjectMeta::default()
        };
        let data = credentials
            .0
            .iter()
            .map(|(key, value)| (key.clone(), k8s_openapi::ByteString(value.expose_secret().into())));
        let secret = Secret { metadata, data: Some(data.collect()), ..Secret::default() };
        match existing {
            // Unlike a merge patch, an apply also takes back a key whose value is right already.
            Some(_) => {
                let params = PatchParams::apply(MANAGER).force();
                in_time(secrets.patch_metadata(name, &params, &Patch::Apply(&secret))).await.map(drop)
            }
            None => in_time(
                secrets.create(&PostParams { field_manager: Some(MANAGER.to_owned()), dry_run: false }, &secret),
            )
            .await
            .map(drop),
        }
    }
}

#[async_trait]
impl Adapter for Delivering {
    async fn preflight(&self) -> Result<Preflight> {
        self.engine.preflight().await
    }

    async fn scan(&self, managed: &BTreeSet<Target>) -> Result<Observed> {
        Ok(self.add_secrets(managed, self.engine.scan(managed).await?).await)
    }

    async fn read(&self, query: &Query) -> Result<Observed> {
        Ok(self.add_secrets(&query.targets, self.engine.read(query).await?).await)
    }

    async fn changed_since(&self, since: Timestamp) -> Result<BTreeSet<Target>> {
        self.engine.changed_since(since).await
    }

    async fn read_own_access(&self) -> Result<Observed> {
        self.engine.read_own_access().await
    }

    async fn apply(&self, change: &Change) -> Result<()> {
        if change.target.kind != SECRET {
            return self.engine.apply(change).await;
        }
        let failed = |error: anyhow::Error| EngineError::unavailable(error.to_string());
        let existing = self.inspect(&change.target.id).await.map_err(failed)?;
        if existing.as_ref().is_some_and(|secret| !is_ours(secret)) {
            return Err(EngineError::rejected(
                Reason::Conflict,
                "flowgrant did not make this Secret, and leaves it alone",
            ));
        }
        let content = match change.after.first() {
            Some(reference) => Some((reference, self.engine.credentials(reference).await?)),
            None => None,
        };
        self.write(change, existing, content).await.map_err(failed)
    }

    async fn apply_jointly(&self, changes: &[&Change]) -> Result<()> {
        self.engine.apply_jointly(changes).await
    }

    fn batch_size(&self, kind: &str) -> usize {
        if kind == SECRET { 0 } else { self.engine.batch_size(kind) }
    }

    async fn apply_batch(&self, changes: &[&Change]) -> Vec<Result<()>> {
        self.engine.apply_batch(changes).await
    }

    fn verifies(&self, change: &Change) -> bool {
        change.target.kind != SECRET && self.engine.verifies(change)
    }

    fn concurrency(&self) -> usize {
        self.engine.concurrency()
    }

    fn settling_time(&self) -> Duration {
        self.engine.settling_time()
    }
}

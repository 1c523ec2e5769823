//! The Kubernetes API, as the operator and the commands both use it.

mod config;
mod delivery;

use anyhow::Context as _;
use k8s_openapi::api::core::v1::Secret;
use kube::Client;
use kube::api::{Api, ListParams, Patch, PatchParams};
use serde_json::{Value, json};

pub use self::config::ClusterChoice;
use crate::api::{EngineSpec, Key, Kind, RECONCILE_ANNOTATIONS, Reason, Stored, crds};
use crate::engines::{Adapter, Credentials, EngineError};

pub const MANAGER: &str = "flowgrant";
const DEADLINE: std::time::Duration = std::time::Duration::from_secs(20);

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
    /// The operator's namespace, which holds the Engines' Secrets.
    pub namespace: String,
}

impl Cluster {
    /// Makes a client from the kubeconfig or the pod's service account. `namespace` defaults to the one that they name.
    pub async fn connect(choice: &ClusterChoice, namespace: Option<String>) -> anyhow::Result<Self> {
        let config = choice.config().await?;
        let namespace = namespace.unwrap_or_else(|| config.default_namespace.clone());
        Ok(Self { client: Client::try_from(config)?, namespace })
    }

    /// Wraps an engine's adapter so that it also reads and writes the Secrets that deliver service users' credentials.
    pub fn delivering(&self, engine: Box<dyn Adapter>) -> Box<dyn Adapter> {
        Box::new(delivery::Delivering { engine, cluster: self.clone() })
    }

    pub fn all(&self, kind: Kind) -> Api<Stored> {
        Api::all_with(self.client.clone(), &crds::api_resource(kind))
    }

    fn home_of(&self, key: &Key) -> Api<Stored> {
        match key.kind {
            Kind::Engine => self.all(key.kind),
            kind => Api::namespaced_with(self.client.clone(), &key.namespace, &crds::api_resource(kind)),
        }
    }

    /// Lists every object of a kind, page by page. The list is empty if the kind's CRD is not installed.
    pub async fn list(&self, kind: Kind) -> anyhow::Result<Vec<Stored>> {
        let (api, mut page, mut objects) = (self.all(kind), ListParams::default().limit(500), Vec::new());
        loop {
            let list = match in_time(api.list(&page)).await {
                Err(error) if Refused::code_of(&error) == Some(404) && objects.is_empty() => return Ok(objects),
                list => list.with_context(|| format!("cannot list {kind} resources"))?,
            };
            objects.extend(list.items);
            let Some(token) = list.metadata.continue_.filter(|token| !token.is_empty()) else { return Ok(objects) };
            page = page.continue_token(&token);
        }
    }

    pub async fn get(&self, key: &Key) -> anyhow::Result<Stored> {
        in_time(self.home_of(key).get(&key.name)).await
    }

    /// Asks the operator for a fresh read of the engine. `request` must differ from the last one.
    pub async fn request_reconcile(&self, key: &Key, request: &str) -> anyhow::Result<Stored> {
        let patch = Patch::Merge(json!({"metadata": {"annotations": {RECONCILE_ANNOTATIONS[0]: request}}}));
        in_time(self.home_of(key).patch(&key.name, &patch_params(), &patch)).await
    }

    /// Replaces an object's status. `uid` keeps the write from reaching a later object of the same name. With
    /// `version`, it fails unless the object still has that `resourceVersion`.
    pub async fn replace_status(
        &self,
        key: &Key,
        uid: &str,
        version: Option<u64>,
        status: Value,
    ) -> anyhow::Result<Stored> {
        let patch = json_patch(uid, version, [json!({"op": "add", "path": "/status", "value": status})])?;
        in_time(self.home_of(key).patch_status(&key.name, &patch_params(), &patch)).await
    }

    /// Replaces an object's finalizers. It fails unless the list is still `from`, so that nobody else's is lost.
    pub async fn replace_finalizers(
        &self,
        key: &Key,
        uid: &str,
        version: Option<u64>,
        from: &[String],
        to: &[String],
    ) -> anyhow::Result<Stored> {
        let operations = [
            json!({"op": "test", "path": "/metadata/finalizers", "value": (!from.is_empty()).then_some(from)}),
            json!({"op": "add", "path": "/metadata/finalizers", "value": to}),
        ];
        in_time(self.home_of(key).patch(&key.name, &patch_params(), &json_patch(uid, version, operations)?)).await
    }

    /// An Engine's credentials, with a version that changes when they do.
    pub async fn credentials(&self, engine: &EngineSpec) -> Result<(Credentials, String), EngineError> {
        let name = &engine.credentials_ref.name;
        let title = format!("the Secret {}/{name}", self.namespace);
        let secret = in_time(Api::<Secret>::namespaced(self.client.clone(), &self.namespace).get_opt(name)).await;
        let secret = secret
            .map_err(|error| EngineError::unavailable(format!("{title} cannot be read: {error}")))?
            .ok_or_else(|| EngineError::rejected(Reason::EngineUnavailable, format!("{title} does not exist")))?;
        let data = secret.data.unwrap_or_default().into_iter().map(|(key, bytes)| (key, bytes.0));
        let credentials = match (Credentials::from_bytes(data), &engine.credentials_ref.key) {
            (stored, None) => stored,
            (stored, Some(key)) => stored
                .with_secret_from(key)
                .ok_or_else(|| EngineError::rejected(Reason::EngineUnavailable, format!("{title} has no key {key}")))?,
        };
        Ok((credentials, secret.metadata.resource_version.unwrap_or_default()))
    }
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() }
}

fn json_patch(
    uid: &str,
    version: Option<u64>,
    operations: impl IntoIterator<Item = Value>,
) -> serde_json::Result<Patch<()>> {
    let same_object = json!({"op": "test", "path": "/metadata/uid", "value": uid});
    let same_version =
        version.map(|it| json!({"op": "test", "path": "/metadata/resourceVersion", "value": it.to_string()}));
    serde_json::from_value([same_object].into_iter().chain(same_version).chain(operations).collect()).map(Patch::Json)
}

/// Runs a call with a deadline, since kube retries for minutes by itself. Decoding errors lose their text, since it can
/// quote the reply, which may be a Secret.
async fn in_time<T>(call: impl Future<Output = kube::Result<T>>) -> anyhow::Result<T> {
    match tokio::time::timeout(DEADLINE, call).await.context("the API server did not answer in time")? {
        Ok(value) => Ok(value),
        Err(kube::Error::Api(status)) => Err(Refused { code: status.code, message: status.message }.into()),
        Err(kube::Error::SerdeError(_)) => anyhow::bail!("the API server's reply cannot be decoded"),
        Err(error) => {
            // Each layer of the client repeats the one below, and only the last says what happened.
            let cause = anyhow::Error::from(error).root_cause().to_string();
            anyhow::bail!("the call to the API server failed: {cause}")
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refused {
    pub code: u16,
    message: String,
}

impl Refused {
    pub fn code_of(error: &anyhow::Error) -> Option<u16> {
        error.downcast_ref::<Self>().map(|refused| refused.code)
    }
}

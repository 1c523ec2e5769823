//! Signs in with Microsoft Entra, by a client secret or by workload identity.

use std::path::PathBuf;

use url::Url;

use super::odata::Api;
use crate::engines::http::{Budget, ClientCredentials, ClientProof, Http};
use crate::engines::{Connection, EngineError, Result};

const PUBLIC_AUTHORITY: &str = "https://login.microsoftonline.com";
/// The service protection limit is 6,000 requests in five minutes.
const REQUESTS_PER_MINUTE: i32 = 1200;

/// What the workload identity webhook puts in the operator's own environment. No resource can set it.
pub struct WorkloadIdentity {
    token_file: Option<PathBuf>,
    authority: String,
}

impl WorkloadIdentity {
    pub fn from_environment() -> Self {
        Self {
            token_file: std::env::var_os("AZURE_FEDERATED_TOKEN_FILE").map(PathBuf::from),
            authority: std::env::var("AZURE_AUTHORITY_HOST").unwrap_or_else(|_| PUBLIC_AUTHORITY.to_owned()),
        }
    }

    /// The token stands for the operator itself, so an Engine cannot have it sent to a server of its choice.
    fn proof_for(&self, token_url: &str) -> Result<ClientProof> {
        let file = self.token_file.clone().ok_or_else(|| {
            EngineError::unavailable(
                "the Engine's Secret has no clientSecret, and AZURE_FEDERATED_TOKEN_FILE is not set",
            )
        })?;
        if origin(token_url)? != origin(&self.authority)? {
            return Err(EngineError::unavailable(
                "workload identity needs a tokenUrl on the operator's own AZURE_AUTHORITY_HOST",
            ));
        }
        Ok(ClientProof::AssertionFile(file))
    }
}

fn origin(url: &str) -> Result<String> {
    let url = Url::parse(url).map_err(|error| EngineError::unavailable(format!("a URL is invalid: {error}")))?;
    Ok(url.origin().ascii_serialization())
}

pub fn api(connection: &Connection, identity: &WorkloadIdentity) -> Result<Api> {
    let spec = connection.spec.dataverse.clone().unwrap_or_default();
    let environment = origin(&spec.url)?;
    let token_url =
        spec.token_url.unwrap_or_else(|| format!("{PUBLIC_AUTHORITY}/{}/oauth2/v2.0/token", spec.tenant_id));
    let client_id = connection.credentials.require("clientId")?;
    let proof = match connection.credentials.get("clientSecret") {
        Some(secret) => ClientProof::Secret(secret),
        None => identity.proof_for(&token_url)?,
    };
    let auth = ClientCredentials::auth(token_url, client_id, proof, vec![("scope", format!("{environment}/.default"))]);
    let budget = Budget::of(&environment, connection.spec.requests_per_minute.or(Some(REQUESTS_PER_MINUTE)));
    let base = format!("{environment}/api/data/v9.2/");
    Ok(Api { http: Http::new(connection, &base, auth, budget)?, base })
}

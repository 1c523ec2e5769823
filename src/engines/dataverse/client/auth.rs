//! Signs in with Microsoft Entra, by a client secret or by workload identity.

use std::path::PathBuf;

use url::Url;

use super::odata::Api;
use crate::engines::http::{Budget, ClientCredentials, ClientProof, DailyBudget, Http};
use crate::engines::{Connection, EngineError, Result};

const PUBLIC_AUTHORITY: &str = "https://login.microsoftonline.com";
/// The end of an environment's host in each cloud that has an authority of its own. GCC, on `crm9`, has none.
const NATIONAL_CLOUDS: [(&str, &str); 3] = [
    (".crm.microsoftdynamics.us", "https://login.microsoftonline.us"),
    (".crm.appsplatform.us", "https://login.microsoftonline.us"),
    (".crm.dynamics.cn", "https://login.chinacloudapi.cn"),
];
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

fn default_token_url(environment: &str, tenant: &str) -> String {
    let url = Url::parse(environment).ok();
    let host = url.as_ref().and_then(Url::host_str).unwrap_or_default().trim_end_matches('.');
    let national = NATIONAL_CLOUDS.iter().find(|(end, _)| host.ends_with(end));
    format!("{}/{tenant}/oauth2/v2.0/token", national.map_or(PUBLIC_AUTHORITY, |(_, authority)| authority))
}

pub fn api(connection: &Connection, identity: &WorkloadIdentity) -> Result<Api> {
    let spec = connection.spec.dataverse.clone().unwrap_or_default();
    let environment = origin(&spec.url)?;
    let token_url = spec.token_url.unwrap_or_else(|| default_token_url(&spec.url, &spec.tenant_id));
    let client_id = connection.credentials.require("clientId")?;
    let proof = match connection.credentials.get("clientSecret") {
        Some(secret) => ClientProof::Secret(secret),
        None => identity.proof_for(&token_url)?,
    };
    let auth = ClientCredentials::auth(token_url, client_id, proof, vec![("scope", format!("{environment}/.default"))]);
    let budget = Budget::of(&environment, connection.spec.requests_per_minute.or(Some(REQUESTS_PER_MINUTE)));
    let base = format!("{environment}/api/data/v9.2/");
    Ok(Api { http: Http::new(connection, &base, auth, budget)?, base, daily: DailyBudget::new(spec.requests_per_day) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cloud_signs_in_at_its_own_authority() {
        for (host, authority) in [
            ("org.crm4.dynamics.com", "login.microsoftonline.com"),
            ("org.crm9.dynamics.com", "login.microsoftonline.com"),
            ("org.crm.microsoftdynamics.us", "login.microsoftonline.us"),
            ("Org.API.CRM.AppsPlatform.us:443/", "login.microsoftonline.us"),
            ("org.crm.dynamics.cn", "login.chinacloudapi.cn"),
            ("org.crm.dynamics.cn.example.com", "login.microsoftonline.com"),
        ] {
            let expected = format!("https://{authority}/t/oauth2/v2.0/token");
            assert_eq!(default_token_url(&format!("https://{host}"), "t"), expected);
        }
    }
}

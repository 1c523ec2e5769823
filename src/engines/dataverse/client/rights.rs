//! What the operator's own application user may do.

use std::sync::atomic::{AtomicBool, Ordering};

use serde::Deserialize;
use serde_json::json;
use tokio::sync::OnceCell;

use super::odata::{Api, Id, NAMESPACE, escape};
use super::roles::RolePrivileges;
use crate::engines::{EngineError, Result};

/// At a lesser depth Dataverse leaves rows out of a list without saying so, and they would pass for deleted.
const TO_SEE_ALL: [&str; 8] = [
    "prvReadWorkflow",
    "prvReadflowmachine",
    "prvReadflowmachinegroup",
    "prvReadUser",
    "prvReadTeam",
    "prvReadRole",
    "prvReadBusinessUnit",
    "prvReadFieldSecurityProfile",
];

const TO_WRITE: [(&str, &[&str]); 3] = [
    ("manage roles", &["prvCreateRole", "prvWriteRole", "prvDeleteRole", "prvAssignRole"]),
    ("share flows", &["prvShareWorkflow"]),
    ("change a flow's owner", &["prvAssignWorkflow", "prvWriteWorkflow"]),
];

/// The application user that the operator signs in as.
#[derive(Default)]
pub struct Caller {
    id: OnceCell<String>,
    /// Whether the last check found that it can read every row.
    sees_all: AtomicBool,
}

impl Caller {
    /// False until a call has fetched the caller's id.
    pub fn is(&self, id: &Id) -> bool {
        self.id.get().is_some_and(|caller| caller == id.as_str())
    }

    pub async fn id(&self, api: &Api) -> Result<&str> {
        #[derive(Deserialize)]
        struct WhoAmI {
            #[serde(rename = "UserId")]
            id: Id,
        }
        let ask = async || api.get::<WhoAmI>("WhoAmI".to_owned()).await.map(|caller| caller.id.to_string());
        self.id.get_or_try_init(ask).await.map(String::as_str)
    }

    /// Those of `wanted` that are not held at Organization depth.
    async fn lacking<'a>(&self, api: &Api, mut wanted: Vec<&'a str>) -> Result<Vec<&'a str>> {
        let (caller, names) = (self.id(api).await?, escape(&json!(wanted).to_string()));
        let link = format!(
            "systemusers({caller})/{NAMESPACE}.RetrieveUserSetOfPrivilegesByNames(PrivilegeNames=@p)?@p={names}"
        );
        let held: RolePrivileges = api.get(link).await?;
        wanted.retain(|name| !held.reaches_every_row(name));
        Ok(wanted)
    }

    pub async fn missing_rights(&self, api: &Api) -> Result<Vec<String>> {
        let jobs = [("read the whole environment", &TO_SEE_ALL[..])].into_iter().chain(TO_WRITE);
        let lacking = self.lacking(api, jobs.clone().flat_map(|(_, names)| names).copied().collect()).await?;
        let missing = jobs.filter_map(|(job, names)| {
            let names: Vec<&str> = names.iter().copied().filter(|name| lacking.contains(name)).collect();
            let names = Some(names.join(", ")).filter(|names| !names.is_empty())?;
            Some(format!("to {job}, give the application user {names} at Organization depth"))
        });
        Ok(missing.collect())
    }

    pub async fn check_sight(&self, api: &Api) -> Result<()> {
        let lacking = self.lacking(api, TO_SEE_ALL.into()).await?;
        self.sees_all.store(lacking.is_empty(), Ordering::Relaxed);
        if lacking.is_empty() {
            return Ok(());
        }
        let lacking = lacking.join(", ");
        Err(EngineError::unavailable(format!(
            "the credentials lack {lacking} at Organization depth, and see only a part"
        )))
    }

    /// As [`Self::check_sight`], but it trusts the last check that passed.
    pub async fn require_sight(&self, api: &Api) -> Result<()> {
        if self.sees_all.load(Ordering::Relaxed) { Ok(()) } else { self.check_sight(api).await }
    }
}

//! A stateful stand-in for one Dataverse environment and its token endpoint.
//!
//! It is strict on what Microsoft documents. What is not confirmed can be switched either way, in [`Quirks`].

mod access;
mod actions;
mod query;
mod rows;
mod seed;
mod store;
mod wire;

use std::sync::{Arc, Mutex, MutexGuard};

use axum::Router;
use axum::extract::Request;
use axum::http::Method;
pub use seed::*;
pub use store::Environment;

use crate::support::{Call, Server};

#[expect(clippy::struct_excessive_bools, reason = "independent switches")]
#[derive(Clone, Debug)]
pub struct Quirks {
    pub page_size: usize,
    /// The calls that are served before one gets a 429. `None` is no quota.
    pub quota: Option<usize>,
    /// An expanded collection stops after one row.
    pub cuts_expansions: bool,
    pub hides_share_table: bool,
    /// A list with drafts has a flow's published row too, after its draft.
    pub lists_both_versions: bool,
    /// New roles reach the other business units only with [`Environment::copy_roles`].
    pub copies_late: bool,
    pub shares_with_previous_owner: bool,
    pub refuses_to_reassign_active_flows: bool,
    pub refuses_to_take_roles_from_the_disabled: bool,
    pub refuses_to_delete_roles: bool,
    /// Owners and shares are accepted, and not stored.
    pub forgets_sharing: bool,
}

impl Default for Quirks {
    fn default() -> Self {
        Self {
            page_size: 5000,
            quota: None,
            cuts_expansions: false,
            hides_share_table: false,
            lists_both_versions: false,
            copies_late: false,
            shares_with_previous_owner: false,
            refuses_to_reassign_active_flows: false,
            refuses_to_take_roles_from_the_disabled: false,
            refuses_to_delete_roles: false,
            forgets_sharing: false,
        }
    }
}

pub fn is_write(call: &Call) -> bool {
    let only_reads =
        || !["\nPOST ", "\nPATCH ", "\nDELETE "].iter().any(|it| String::from_utf8_lossy(&call.body).contains(it));
    !(call.method == Method::GET || call.path == "/token" || call.path.ends_with("$batch") && only_reads())
}

pub struct StandIn {
    environment: Arc<Mutex<Environment>>,
    server: Server,
}

impl StandIn {
    pub async fn start() -> Self {
        let environment = Arc::new(Mutex::new(Environment::seeded()));
        let served = environment.clone();
        let handle = async move |request: Request| {
            let (head, body) = request.into_parts();
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
            wire::serve(&mut served.lock().unwrap(), &head, &String::from_utf8_lossy(&body))
        };
        Self { environment, server: Server::start(Router::new().fallback(handle)).await }
    }

    /// The environment's address. Tokens are at `/token`.
    pub fn url(&self) -> &str {
        &self.server.url
    }

    pub fn env(&self) -> MutexGuard<'_, Environment> {
        self.environment.lock().unwrap()
    }
}

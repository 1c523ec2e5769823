//! The Engine's client, which is built again whenever its address or its credentials change.

use std::sync::Arc;

use super::Environment;
use crate::api::EngineSpec;
use crate::engines::{Adapter, EngineError, Product, Result};

#[derive(Default)]
pub struct Client {
    /// With the connection and the version of the Secret that it was built from.
    built: Option<(Arc<dyn Adapter>, EngineSpec, String)>,
}

impl Client {
    pub fn adapter(&self) -> Option<Arc<dyn Adapter>> {
        self.built.as_ref().map(|(adapter, ..)| adapter.clone())
    }

    /// Fetches the credentials. Returns whether it has built a new adapter.
    pub async fn refresh(
        &mut self,
        environment: &dyn Environment,
        product: &Product,
        spec: &EngineSpec,
    ) -> Result<bool> {
        let connection = spec.connection();
        self.built.take_if(|(_, built_for, _)| *built_for != connection);
        let fetched = environment.credentials(spec).await;
        match (&fetched, &self.built) {
            (Ok((_, version)), Some((.., known))) if version == known => return Ok(false),
            // An API server that is away for a moment must not stop an expiry.
            (Err(EngineError::Unavailable(_)), Some(_)) => return Ok(false),
            _ => self.built = None,
        }
        let (credentials, version) = fetched?;
        self.built = Some((environment.connect(product, spec.clone(), credentials)?, connection, version));
        Ok(true)
    }
}

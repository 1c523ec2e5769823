//! What the operator or a command gives an engine's client.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use secrecy::SecretString;

use super::{EngineError, Result};
use crate::api::EngineSpec;

/// All that an adapter is built from.
pub struct Connection {
    /// The Engine's name.
    pub name: String,
    pub spec: EngineSpec,
    pub credentials: Credentials,
    pub supervisor: Arc<dyn Supervisor>,
}

/// A Secret's keys.
#[derive(Clone, Debug, Default)]
pub struct Credentials(pub BTreeMap<String, SecretString>);

impl Credentials {
    /// A Secret made with `echo` or `--from-file` ends in a newline, which is never meant.
    pub fn from_bytes(data: impl IntoIterator<Item = (String, Vec<u8>)>) -> Self {
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).trim_end_matches(['\r', '\n']).into();
        Self(data.into_iter().filter(|(_, bytes)| !bytes.is_empty()).map(|(key, bytes)| (key, text(bytes))).collect())
    }

    /// The same credentials, with the value of `key` as their secret part. `None` if there is no such key.
    pub fn with_secret_from(mut self, key: &str) -> Option<Self> {
        let secret = self.0.remove(key)?;
        let usual: &[&str] = match (self.0.contains_key("clientId"), self.0.contains_key("username")) {
            (true, _) => &["clientSecret"],
            (false, true) => &["password"],
            (false, false) => &["apiKey", "token"],
        };
        self.0.extend(usual.iter().map(|name| ((*name).to_owned(), secret.clone())));
        Some(self)
    }

    pub fn get(&self, key: &str) -> Option<SecretString> {
        self.0.get(key).cloned()
    }

    pub fn require(&self, key: &str) -> Result<SecretString> {
        self.get(key).ok_or_else(|| EngineError::unavailable(format!("the Engine's Secret has no {key}")))
    }
}

/// Whoever runs an adapter: the operator or a command.
pub trait Supervisor: Send + Sync {
    /// Asked just before each write is sent.
    fn may_write(&self) -> bool;

    fn call_ended(&self, _outcome: CallOutcome) {}

    fn waited_for_budget(&self, _time: Duration) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CallOutcome {
    Success,
    ClientError,
    Throttled,
    ServerError,
    NoReply,
}

#[cfg(test)]
mod tests {
    use secrecy::ExposeSecret;

    use super::*;

    #[test]
    fn a_named_key_takes_the_place_of_the_secret_that_goes_with_the_other_keys() {
        for (other, usual) in
            [("ca.crt", "apiKey"), ("ca.crt", "token"), ("username", "password"), ("clientId", "clientSecret")]
        {
            let stored = Credentials::from_bytes([other, usual, "own"].map(|key| (key.to_owned(), key.into())));
            assert!(stored.clone().with_secret_from("absent").is_none());
            assert_eq!(stored.with_secret_from("own").unwrap().require(usual).unwrap().expose_secret(), "own");
        }
    }
}

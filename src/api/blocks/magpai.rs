use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct MagpaiConnection {
    /// The team's slug.
    #[schemars(length(min = 1, max = 128))]
    pub team: String,
    /// Defaults to `https://magpai.app`.
    #[schemars(length(min = 1, max = 2048))]
    pub url: Option<String>,
}

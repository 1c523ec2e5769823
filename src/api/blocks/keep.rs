use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct KeepConnection {
    /// The address of Keep's API, such as `http://keep-backend.keep.svc:8080`.
    #[schemars(length(min = 1, max = 2048))]
    pub url: String,
}

//! Prints what an answer could not see, in the same words for every command.

use serde::Serialize;
use serde_json::Value;

use super::output::{self, DOUBTFUL, paint, plain};
use crate::review::Unseen;

const MAX_GAPS_IN_TEXT: usize = 20;

pub fn lines(unseen: &Unseen) -> Vec<String> {
    let more = unseen.gaps.len().checked_sub(MAX_GAPS_IN_TEXT).filter(|more| *more > 0);
    let more = more.map(|more| format!("{more} more, which -o json lists"));
    let gaps = unseen.gaps.iter().take(MAX_GAPS_IN_TEXT).map(plain).chain(more);
    let gaps = gaps.map(|gap| format!("{} {gap}", paint(DOUBTFUL, "Not seen:")));
    gaps.chain(unseen.caveats.iter().map(|caveat| format!("Caveat: {}", plain(caveat)))).collect()
}

/// The line for an empty list. `none`, such as `nobody`, stands alone only if everything was looked at.
pub fn none_found(none: &str, unseen: &Unseen) -> String {
    match unseen {
        Unseen { is_live: true, gaps, .. } if !gaps.is_empty() => "unknown: the engine did not show enough".to_owned(),
        Unseen { gaps, caveats, .. } if gaps.is_empty() && caveats.is_empty() => none.to_owned(),
        Unseen { is_live: true, .. } => format!("{none}, as far as the engine shows"),
        Unseen { is_live: false, .. } => format!("{none}, as far as the resources show"),
    }
}

/// Prints the fields of `answer`, and those of `unseen` beside them.
pub fn print_json(answer: &Value, unseen: &Unseen) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Both<'a> {
        #[serde(flatten)]
        answer: &'a Value,
        #[serde(flatten)]
        unseen: &'a Unseen,
    }
    output::print_json(&Both { answer, unseen })
}

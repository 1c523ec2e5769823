//! Compares escalation paths.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{Reach, Right, Walk, label};
use crate::review::escalation::Escalation;

impl Walk<'_, '_> {
    pub(super) fn paths(&mut self, more: &[Escalation], less: &[Escalation]) {
        if more.is_empty() {
            return;
        }
        let members: HashMap<String, _> =
            self.more.members.iter().enumerate().map(|(member, asker)| (label(&asker.subject), member)).collect();
        let known: BTreeMap<_, _> = less.iter().map(|path| ((&path.subject, &path.actor), path)).collect();
        for path in more {
            let Some(member) = members.get(&path.subject) else { continue };
            let same = known.get(&(&path.subject, &path.actor)).filter(|known| known.controls || !path.controls);
            let had: HashSet<&str> = same.into_iter().flat_map(|known| &known.gains).map(String::as_str).collect();
            // A permission under conditions is no news to someone who could reach it without them.
            let is_new = |gain: &&String| {
                !had.contains(gain.as_str()) && gain.split_once(" where ").is_none_or(|(bare, _)| !had.contains(bare))
            };
            let right = Right::Path { only_starts: !path.controls, steps: path.path.join(", then ") };
            self.tell(*member, right, &Reach::default(), path.gains.iter().filter(is_new).cloned());
        }
    }
}

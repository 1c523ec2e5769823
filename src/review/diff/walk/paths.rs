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
        // A subject can have several paths that lead through no actor.
        let mut known = BTreeMap::<_, Vec<&Escalation>>::new();
        for path in less {
            known.entry((&path.subject, &path.actor)).or_default().push(path);
        }
        for path in more {
            let Some(member) = members.get(&path.subject) else { continue };
            let alike = known.get(&(&path.subject, &path.actor)).into_iter().flatten();
            let same = alike.filter(|known| known.controls || !path.controls);
            let had: HashSet<&str> = same.flat_map(|known| &known.gains).map(String::as_str).collect();
            // A permission under conditions is no news to someone who could reach it without them.
            let is_new = |gain: &&String| {
                !had.contains(gain.as_str()) && gain.split_once(" where ").is_none_or(|(bare, _)| !had.contains(bare))
            };
            let right = Right::Path { only_starts: !path.controls, steps: path.path.join(", then ") };
            self.tell(*member, right, &Reach::default(), path.gains.iter().filter(is_new).cloned());
        }
    }
}

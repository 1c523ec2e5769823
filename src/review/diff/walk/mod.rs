//! Finds what one version gives each subject at one instant, and the other does not.

mod blocks;
mod holdings;
mod paths;
mod service_users;
mod workflows;

use std::collections::HashMap;

use super::governors::Batch;
use super::sentence::{Right, Sentence, Sentences};
use super::unnamed_holders::is_stand_in;
use super::{Effect, Side, Versions};
use crate::grants::{Audience, Reach};
use crate::review::escalation::escalations;
use crate::review::member_index::{Member, label};
use crate::review::{AccessReader, MemberIndex};

/// The differences for each member. Both indexes have the same members.
pub(super) fn differences<'a>(
    old: &MemberIndex<'a>,
    new: &MemberIndex<'a>,
    batches: &[Batch],
    access_reader: &dyn AccessReader,
) -> HashMap<Member, Sentences> {
    let versions = Versions { old: old.view.catalog, new: new.view.catalog };
    let [old_paths, new_paths] = [old, new].map(|index| escalations(index, access_reader));
    let mut found = HashMap::new();
    for (side, more, less, paths) in
        [(Side::New, new, old, (&new_paths, &old_paths)), (Side::Old, old, new, (&old_paths, &new_paths))]
    {
        let mut walk = Walk { versions, side, more, less, found: &mut found, gained: HashMap::new() };
        walk.paths(paths.0, paths.1);
        for batch in batches {
            walk.workflows(batch);
        }
        (0..more.members.len()).for_each(|member| walk.holdings(member));
        walk.service_users();
    }
    found
}

/// Finds what `more` gives and `less` does not.
struct Walk<'w, 'a> {
    versions: Versions<'a>,
    /// The version that `more` is.
    side: Side,
    more: &'w MemberIndex<'a>,
    less: &'w MemberIndex<'a>,
    found: &'w mut HashMap<Member, Sentences>,
    /// The powers that each member has only in `more`, once they have been asked for.
    gained: HashMap<Member, Vec<(String, Reach)>>,
}

impl Walk<'_, '_> {
    fn sentence(&self, member: Member, right: Right, reach: &Reach) -> Sentence {
        Sentence { via: reach.via.to_string(), ..Sentence::new(self.side, label(self.more.subject(member)), right) }
    }

    fn add(&mut self, member: Member, sentence: Sentence, objects: impl IntoIterator<Item = String>) {
        // There may be no such holder, so only what they could gain is worth a line.
        if sentence.effect == Effect::Widens || !is_stand_in(self.more.subject(member)) {
            self.found.entry(member).or_default().add(sentence, objects);
        }
    }

    fn tell(&mut self, member: Member, right: Right, reach: &Reach, objects: impl IntoIterator<Item = String>) {
        self.add(member, self.sentence(member, right, reach), objects);
    }

    fn audience(&mut self, right: &Right, more: &Audience, less: Option<&Audience>, objects: &[String]) {
        for (subject, reach) in more.iter().filter(|(subject, _)| less.is_none_or(|less| !less.contains_key(subject))) {
            if let Some(member) = self.more.position(subject) {
                self.tell(member, right.clone(), reach, objects.to_vec());
            }
        }
    }
}

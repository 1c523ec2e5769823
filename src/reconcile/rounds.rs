//! The rounds of one pass: read what is unknown, write, read back, and plan again until nothing is left.
//!
//! One change can make the next possible, as when a role is created and then assigned. The operator takes these steps
//! on the engine, and `plan` on a simulation of it.

use crate::plan::{Plan, Query, Target};

const MAX_ROUNDS: usize = 6;
/// What is read can name more to read.
const MAX_READS: usize = 8;

#[derive(Debug, PartialEq)]
pub enum Step {
    /// Read this, and plan again.
    Read(Query),
    /// Write what may be written, and tell [`Rounds::wrote`].
    Write,
    Done,
}

/// Asks for each unknown thing once, since one that stays unknown would be asked for without end.
#[derive(Default)]
pub struct Reads {
    asked: Query,
    count: usize,
}

impl Reads {
    /// The part of `wanted` that has not been asked for, unless that is nothing.
    pub fn next(&mut self, mut wanted: Query) -> Option<Query> {
        wanted.targets.retain(|target| !self.asked.targets.contains(target));
        wanted.names.retain(|name| !self.asked.names.contains(name));
        if wanted.is_empty() || self.count == MAX_READS {
            return None;
        }
        self.count += 1;
        self.asked.extend(wanted.clone());
        Some(wanted)
    }
}

pub struct Rounds {
    /// What to read although the plan does not find it unknown.
    outdated: Query,
    reads: Reads,
    remaining: usize,
}

impl Rounds {
    /// `outdated` is read before anything is written.
    pub fn new(outdated: Query) -> Self {
        Self { outdated, reads: Reads::default(), remaining: MAX_ROUNDS }
    }

    /// `plan` is the latest.
    pub fn next(&mut self, plan: &Plan) -> Step {
        let mut wanted = std::mem::take(&mut self.outdated);
        wanted.extend(plan.unknown());
        match self.reads.next(wanted) {
            Some(query) => Step::Read(query),
            None if self.remaining > 0 => Step::Write,
            None => Step::Done,
        }
    }

    /// Ends a round that sent writes for `targets`. They are read back, even if it `is_last`.
    pub fn wrote(&mut self, targets: impl IntoIterator<Item = Target>, is_last: bool) {
        self.outdated.targets.extend(targets);
        if self.outdated.is_empty() {
            self.remaining = 0;
        } else {
            self.reads = Reads::default();
            self.remaining = if is_last { 0 } else { self.remaining.saturating_sub(1) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(id: &str) -> Query {
        Query { targets: [Target::new("user", id)].into(), ..Query::default() }
    }

    #[test]
    fn each_write_is_read_back_and_a_round_without_one_is_the_last() {
        let (mut rounds, plan) = (Rounds::new(query("a")), Plan::default());
        assert_eq!([rounds.next(&plan), rounds.next(&plan)], [Step::Read(query("a")), Step::Write]);
        rounds.wrote(query("a").targets, false);
        assert_eq!([rounds.next(&plan), rounds.next(&plan)], [Step::Read(query("a")), Step::Write]);
        rounds.wrote([], false);
        assert_eq!(rounds.next(&plan), Step::Done);
    }

    #[test]
    fn an_engine_that_never_settles_cannot_keep_a_pass_going() {
        let (mut rounds, mut writes) = (Rounds::new(Query::default()), 0);
        loop {
            match rounds.next(&Plan::default()) {
                Step::Read(_) => {}
                Step::Write => (writes, ()) = (writes + 1, rounds.wrote(query("a").targets, false)),
                Step::Done => break,
            }
        }
        assert_eq!(writes, MAX_ROUNDS);
    }
}

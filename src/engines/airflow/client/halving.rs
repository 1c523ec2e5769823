//! Splits a write that Airflow refuses as a whole, so that one bad item holds back no other.

use std::ops::Range;

use crate::engines::{EngineError, Result};

/// Gives out ranges of items to write, and keeps one result for each item.
pub struct Halving {
    pending: Vec<Range<usize>>,
    results: Vec<Result<()>>,
}

impl Halving {
    /// No range is longer than `most`.
    pub fn new(items: usize, most: usize) -> Self {
        let pending = (0..items).step_by(most.max(1)).rev().map(|start| start..items.min(start + most.max(1)));
        Self { pending: pending.collect(), results: vec![Ok(()); items] }
    }

    pub fn next_range(&mut self) -> Option<Range<usize>> {
        self.pending.pop()
    }

    pub fn record(&mut self, range: Range<usize>, result: &Result<()>) {
        let middle = range.start + range.len() / 2;
        let failed = match result {
            Ok(()) => return,
            Err(EngineError::Rejected(..)) if range.len() > 1 => {
                return self.pending.extend([middle..range.end, range.start..middle]);
            }
            Err(EngineError::Rejected(..)) => vec![range],
            // The write may still be under way, and a second one beside it would undo a part of it.
            Err(_) => self.pending.drain(..).chain([range]).collect(),
        };
        for range in failed {
            self.results.get_mut(range).into_iter().for_each(|results| results.fill(result.clone()));
        }
    }

    pub fn into_results(self) -> Vec<Result<()>> {
        self.results
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Reason;

    /// The items that failed, and the number of writes.
    fn run(bad: usize, error: &EngineError) -> (Vec<usize>, usize) {
        let (mut halving, mut writes) = (Halving::new(20, 8), 0);
        while let Some(range) = halving.next_range() {
            writes += 1;
            let result = if range.contains(&bad) { Err(error.clone()) } else { Ok(()) };
            halving.record(range, &result);
        }
        let results = halving.into_results();
        ((0..20).filter(|i| results[*i].is_err()).collect(), writes)
    }

    #[test]
    fn a_refused_item_fails_alone_and_an_outage_ends_the_writes() {
        assert_eq!(run(9, &EngineError::rejected(Reason::Unsupported, "no")), (vec![9], 9));
        assert_eq!(run(9, &EngineError::unavailable("down")), ((8..20).collect(), 2));
    }
}

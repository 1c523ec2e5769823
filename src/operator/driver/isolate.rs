//! Finds the objects that make a read fail, so that one of them holds back no other.

use std::collections::VecDeque;

use crate::engines::{Adapter, EngineError, Result};
use crate::plan::{Observed, Query};

/// Enough to find a few broken objects among thousands.
const MAX_READS: usize = 64;
/// If this many parts fail before any works, the fault is not in single objects.
const MAX_FAILURES_IN_A_ROW: usize = 6;

/// Reads `query`, which has failed with `error`, in ever smaller parts. What still fails is marked as unreadable.
///
/// `known` tells which objects a name has stood for.
pub async fn read_in_parts(
    adapter: &dyn Adapter,
    query: &Query,
    error: EngineError,
    known: &Observed,
) -> Result<Observed> {
    if matches!(error, EngineError::Throttled(_)) {
        return Err(error);
    }
    // In an outage this fails too, and spares the engine the rest.
    adapter.preflight().await.map_err(|_| error.clone())?;
    let parts = query.halves().map_or_else(|| vec![query.clone()], Vec::from);
    let mut pending: VecDeque<_> = parts.into_iter().map(|part| (part, error.clone())).collect();
    let (mut readings, mut broken) = (Vec::new(), Vec::new());
    for reads in 0..MAX_READS {
        let Some((part, _)) = pending.pop_front() else { break };
        match (adapter.read(&part).await, part.halves()) {
            (Ok(reading), _) => readings.push(reading),
            (Err(throttled @ EngineError::Throttled(_)), _) => return Err(throttled),
            (Err(_), _) if readings.is_empty() && reads + 1 >= MAX_FAILURES_IN_A_ROW => return Err(error),
            (Err(cause), Some(halves)) => pending.extend(halves.map(|half| (half, cause.clone()))),
            (Err(cause), None) => broken.push((part, cause)),
        }
    }
    let mut observed = Observed::default();
    for (part, cause) in broken.into_iter().chain(pending) {
        let named = part.names.iter().flat_map(|(kind, name)| known.matching(kind, name)).map(|(target, _)| target);
        named
            .chain(part.targets.iter().cloned())
            .for_each(|target| observed.mark_unreadable(target, cause.to_string()));
    }
    for reading in readings {
        observed.merge(reading);
    }
    Ok(observed)
}

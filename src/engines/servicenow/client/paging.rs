//! How many rows to ask for at once. An instance cancels a Table API call after 60 seconds by default.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use serde::Deserialize;
use tokio::time::Instant;

use crate::engines::http::Reply;

const SIZES: [usize; 3] = [2000, 400, 80];
/// Longer than the instance's quota, so that its own word arrives first.
pub const PATIENCE: Duration = Duration::from_secs(75);
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(80);
/// After this long the full size is tried again, since a busy hour should not slow every later scan.
const MEMORY: Duration = Duration::from_hours(6);

/// The smaller size of each table for which the instance has cancelled a page.
#[derive(Clone, Default)]
pub struct PageSizes(Arc<Mutex<HashMap<String, (usize, Instant)>>>);

impl PageSizes {
    pub fn of(&self, table: &str) -> usize {
        let sizes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        sizes.get(table).filter(|(_, since)| since.elapsed() < MEMORY).map_or(SIZES[0], |(size, _)| *size)
    }

    pub fn remember(&self, table: &str, size: usize) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(table.to_owned(), (size, Instant::now()));
    }
}

pub fn next_size(size: usize) -> Option<usize> {
    SIZES.into_iter().find(|smaller| *smaller < size)
}

/// A cancellation comes in any status: in a 200 it follows the rows that were sent, or cuts the body short.
pub fn was_cancelled(reply: &Reply) -> bool {
    #[derive(Deserialize)]
    struct Failure {
        error: Option<serde_json::Value>,
    }
    match serde_json::from_slice(&reply.body) {
        Ok(Failure { error }) => error.is_some_and(|error| error.to_string().to_lowercase().contains("cancel")),
        Err(error) => error.is_eof() && reply.status.is_success() && !reply.body.is_empty(),
    }
}

//! How long a change by hand lasts, which the random runs do not check.

use std::time::Duration;

use fastrand::Rng;

use super::in_virtual_time;
use super::models::{self, Fact, Model};
use super::operator::Operator;
use super::specs::{Body, PLATFORM, Selector, Spec, Subject, Tenants};
use super::world::Shared;
use crate::api::{Key, Kind};

/// Whether someone who is let in by hand at second 20 is still there at each of `seconds`. The next scan comes after 90.
async fn lasts(model: &'static dyn Model, poll_interval: u64, missed_changes: u8, seconds: [u64; 2]) -> [bool; 2] {
    let (shared, intruder) = (Shared::new(model, Rng::with_seed(0), Tenants::new()), Fact::Listed(1, 0));
    {
        let world = &mut *shared.lock();
        world.poll_every(poll_interval);
        world.weather.missed_changes = missed_changes;
        let policy = Body::Policy { selector: Selector::Name(0), access: vec![(Subject::Person(0), None)] };
        world.apply(&Key::new(Kind::WorkflowPolicy, PLATFORM, "p"), Spec::of(policy));
    }
    let _operator = Operator::start(&shared, 0);
    shared.sleep_until(Duration::from_secs(20)).await;
    model.edit_by_hand(&mut shared.lock().engine.store, &intruder, true);
    let mut found = Vec::new();
    for second in seconds {
        shared.sleep_until(Duration::from_secs(second)).await;
        found.push(model.facts(&shared.lock().engine.store).contains(&intruder));
    }
    found.try_into().unwrap()
}

#[test]
fn a_change_by_hand_lasts_until_the_next_poll_or_else_the_next_scan() {
    let [keep, _, dataverse, servicenow, ..] = models::ALL;
    for model in [keep, dataverse, servicenow] {
        assert_eq!(in_virtual_time(lasts(model, 5, 0, [20, 26])), [true, false]);
        assert_eq!(in_virtual_time(lasts(model, 5, 100, [80, 105])), [true, false]);
        assert_eq!(in_virtual_time(lasts(model, 0, 0, [80, 105])), [true, false]);
    }
}

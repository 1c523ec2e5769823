//! An expiry is on time while the engine is slow, which the random runs never are.

use std::time::Duration;

use fastrand::Rng;

use super::engine::Fault;
use super::in_virtual_time;
use super::models::{self, Fact, Model};
use super::operator::Operator;
use super::specs::{Body, PLATFORM, RUNNER, Role, Selector, Spec, Subject, Tenants};
use super::world::Shared;
use crate::api::{Key, Kind};
use crate::plan::Query;

const EXPIRY: i64 = 45;

fn holds(who: u8) -> Fact {
    Fact::Holds(Subject::Person(who), RUNNER)
}

async fn expire_during_a_slow_repair(model: &'static dyn Model) {
    let shared = Shared::new(model, Rng::with_seed(0), Tenants::new());
    for (name, who, expiry) in [("lasting", 0, None), ("timed", 1, Some(EXPIRY))] {
        let role = Role { builtin: Some(RUNNER), subjects: vec![(Subject::Person(who), expiry)], ..Role::default() };
        shared.lock().apply(&Key::new(Kind::Role, PLATFORM, name), Spec::of(Body::Role(role)));
    }
    let _operator = Operator::start(&shared, 0);
    shared.sleep_until(Duration::from_secs(40)).await;
    {
        let world = &mut *shared.lock();
        assert!(model.facts(&world.engine.store).contains(&holds(1)));
        model.edit_by_hand(&mut world.engine.store, &holds(0), false);
        world.broken.extend(model.person_object(0).map(|person| (person, Fault::AnswersLate)));
        world.touch_engine(0);
    }
    shared.sleep_until(Duration::from_secs(EXPIRY.cast_unsigned() + 1)).await;
    assert!(!model.facts(&shared.lock().engine.store).contains(&holds(1)), "{}", model.connection());
}

#[test]
fn the_repair_of_drift_gives_way_to_an_expiry() {
    for model in models::ALL.into_iter().filter(|model| model.person_object(0).is_some()) {
        in_virtual_time(expire_during_a_slow_repair(model));
    }
}

/// Of two grants, one expires before the operator starts again and one while its first scan is under way.
async fn expire_around_a_restart(model: &'static dyn Model) {
    let shared = Shared::new(model, Rng::with_seed(0), Tenants::new());
    for (name, who, expiry) in [("sooner", 0, EXPIRY), ("later", 1, EXPIRY + 20)] {
        let subjects = vec![(Subject::Person(who), Some(expiry))];
        let role = Role { builtin: Some(RUNNER), subjects, ..Role::default() };
        shared.lock().apply(&Key::new(Kind::Role, PLATFORM, name), Spec::of(Body::Role(role)));
    }
    let policy = Body::Policy { selector: Selector::Name(0), access: vec![(Subject::Person(2), None)] };
    shared.lock().apply(&Key::new(Kind::WorkflowPolicy, PLATFORM, "lasting"), Spec::of(policy));
    let operator = Operator::start(&shared, 0);
    shared.sleep_until(Duration::from_secs(40)).await;
    drop(operator);

    shared.sleep_until(Duration::from_secs(50)).await;
    shared.lock().scan_delay = Duration::from_hours(1);
    shared.lock().engine.asked = Query::default();
    let _operator = Operator::start(&shared, 0);
    for (second, expected) in [(50, [true, true]), (51, [false, true]), (EXPIRY.cast_unsigned() + 21, [false, false])] {
        shared.sleep_until(Duration::from_secs(second)).await;
        let facts = model.facts(&shared.lock().engine.store);
        assert_eq!([0, 1].map(|who| facts.contains(&holds(who))), expected, "{} at {second}", model.connection());
    }
    assert!(!shared.lock().engine.asked.wants("workflow"), "{}", model.connection());
}

#[test]
fn an_expiry_does_not_wait_for_the_first_scan_and_reads_nothing_of_other_resources() {
    for model in models::ALL.into_iter().filter(|model| !model.traits().is_read_only) {
        in_virtual_time(expire_around_a_restart(model));
    }
}

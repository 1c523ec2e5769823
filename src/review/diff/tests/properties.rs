use fastrand::Rng;

use super::generated::{Generator, Resource, State, catalog, is_role, traits};
use super::naive::{History, World};
use super::*;
use crate::engines::Product;

/// The cases for each engine. `DIFF_CASES` asks for more.
fn cases() -> u64 {
    std::env::var("DIFF_CASES").map_or(200, |cases| cases.parse().unwrap())
}

fn generator(product: &Product, seed: u64) -> Generator {
    let support = product.rules.support();
    // Each engine gets cases of its own.
    let seed = support.block.bytes().fold(seed, |seed, byte| seed.wrapping_mul(31).wrapping_add(byte.into()));
    Generator { rng: Rng::with_seed(seed), traits: traits(support.block), has_exclusive: support.exclusive }
}

fn history(generator: &mut Generator, state: &State) -> History {
    let mut luck: Vec<u8> = (0..=8).collect();
    generator.rng.shuffle(&mut luck);
    let applied = state.resources.keys().copied().filter(|_| generator.rng.bool()).collect();
    let suspended = state.resources.iter().filter(|(number, it)| is_role(**number) && it.suspend);
    let frozen = suspended.map(|(number, declared)| {
        let earlier = generator.resource(*number);
        (*number, Resource { entries: earlier.entries, ..declared.clone() })
    });
    History {
        luck,
        applied,
        frozen: frozen.collect(),
        hand_set: generator.rng.usize(..3),
        fallback_holds: generator.rng.bool(),
    }
}

fn told_of(product: &Product, old: &State, new: &State) -> Vec<String> {
    let block = product.rules.support().block;
    let [old, new] = [old, new].map(|state| catalog(product, traits(block), state));
    let specs = |it: &Catalog| it.entries().map(|it| it.declared.clone()).collect::<Vec<_>>();
    let found = told(block, &old, &new);
    assert_eq!(found.is_empty(), (old.engine(), specs(&old)) == (new.engine(), specs(&new)), "{found:#?}");
    found
}

fn fails_gate(told: &[String]) -> bool {
    told.iter().any(|it| it.starts_with("Widens"))
}

#[test]
fn whenever_anyone_has_more_after_an_edit_the_gate_fails() {
    let (mut widening, mut passing) = ([0; 6], [0; 6]);
    for seed in 0..cases() {
        for (i, product) in PRODUCTS.iter().enumerate() {
            let mut generator = generator(product, seed);
            let (traits, old) = (generator.traits, generator.state());
            let new = std::iter::repeat_with(|| generator.edit(&old)).find(|new| *new != old).unwrap();
            let told = told_of(product, &old, &new);
            if fails_gate(&told) {
                widening[i] += 1;
                continue;
            }
            passing[i] += u64::from(!told.is_empty());
            for _ in 0..4 {
                let history = history(&mut generator, &old);
                let gains = World { traits, history: &history, old: &old, new: &new }.gains();
                assert!(
                    gains.is_empty(),
                    "{} seed {seed}: {gains:?}\n{told:#?}\n{old:?}\n{new:?}\n{history:?}",
                    traits.block
                );
            }
        }
    }
    assert!(widening.iter().chain(&passing).all(|count| *count > cases() / 10), "{widening:?} {passing:?}");
}

/// Takes away what makes a lesser grant leave more: Denies, and roles that take each other's place.
fn without_rivals(mut state: State, has_one_role: bool) -> State {
    for resource in state.resources.values_mut() {
        resource.rule = resource.rule.map(|_| true);
        if has_one_role {
            (resource.builtin, resource.observe, resource.suspend) = (resource.builtin.map(|_| 1), false, false);
        }
    }
    state
}

#[test]
fn an_edit_that_only_takes_from_a_subject_passes_the_gate() {
    let mut narrowing = 0;
    for seed in 0..cases() / 4 {
        for product in PRODUCTS {
            let mut generator = generator(product, seed);
            let old = without_rivals(generator.state(), generator.traits.has_one_role);
            let mut new = old.clone();
            for resource in new.resources.values_mut() {
                resource.entries.retain_mut(|entry| {
                    match generator.rng.u8(..8) {
                        0 if entry.from.is_none() => entry.until = Some(10),
                        1 if entry.until.is_none() => entry.from = Some(20),
                        way => return way != 2,
                    }
                    true
                });
                resource.expiry = if generator.rng.bool() { Some(10) } else { resource.expiry };
            }
            let told = told_of(product, &old, &new);
            assert!(!fails_gate(&told), "{} seed {seed}: {told:#?}\n{old:?}\n{new:?}", generator.traits.block);
            narrowing += u64::from(told.iter().any(|it| it.starts_with("Narrows")));
        }
    }
    assert!(narrowing > cases() / 2, "{narrowing}");
}

//! Generated Roles and policies, reconciled into the real Keep: `can-i run` must agree with Keep for everyone.

use fastrand::Rng;
use futures::future::join_all;

use super::*;

const SEED: u64 = 0x6b65_6570;
const ROUNDS: usize = 10;
const ROLES: usize = 5;

fn some_of<T>(rng: &mut Rng, chance: f32, items: impl IntoIterator<Item = T>) -> Vec<T> {
    items.into_iter().filter(|_| rng.f32() < chance).collect()
}

fn perhaps_expiring(rng: &mut Rng, subjects: Vec<Value>) -> Vec<Value> {
    let times = [Some("2020-01-01T00:00:00Z"), Some("2099-01-01T00:00:00Z"), None, None, None];
    subjects.into_iter().map(|subject| with(subject, json!({"expiresAt": rng.choice(times)}))).collect()
}

/// Includes point to lower numbers and subjects to higher ones, so there is no cycle. There may well be conflicts.
fn generate_role(rng: &mut Rng, number: usize, users: &[String]) -> Value {
    let roles = |numbers: std::ops::Range<usize>| numbers.map(|other| role(&format!("r{other}")));
    let mut includes = some_of(rng, 0.15, roles(0..number));
    includes.extend(
        rng.choice([
            Some("noc"),
            Some("noc"),
            Some("noc"),
            Some("workflowrunner"),
            Some("webhook"),
            Some("admin"),
            None,
            None,
        ])
        .flatten()
        .map(builtin),
    );
    let mut subjects = some_of(rng, 0.45, users.iter().map(|name| user(name)));
    subjects.extend(some_of(rng, 0.15, roles(number + 1..ROLES)));
    json!({"includes": includes, "subjects": perhaps_expiring(rng, subjects)})
}

fn generate_policy(rng: &mut Rng, selector: &str, users: &[String]) -> Value {
    let listable = users.iter().filter(|name| name.to_lowercase() == **name).map(|name| user(name));
    let others = (0..ROLES)
        .map(|number| role(&format!("r{number}")))
        .chain(["noc", "workflowrunner", "webhook", "admin"].map(builtin));
    let access = some_of(rng, 0.2, listable.chain(others).map(runs));
    let terms =
        if rng.u8(..6) == 0 { json!({"visibility": "Team"}) } else { json!({"access": perhaps_expiring(rng, access)}) };
    with(json!({"workflows": [{"name": selector}]}), terms)
}

#[tokio::test(flavor = "multi_thread")]
async fn can_i_run_agrees_with_keep_for_every_user_and_workflow() {
    // It makes editors, whom the status of every other test's policy would name.
    let (bed, keep, _operator) = serve(Bed::alone().await).await;
    let users = join_all(["alice", "bob", "carol", "Dana"].map(|name| keep.add_user(name))).await;
    let names = ["Restart ledger", "Restart gateway", "Fail over"];
    let mut workflows = Vec::new();
    for name in names {
        workflows.push(keep.add_workflow(name).await);
    }
    let (mut rng, mut verdicts) = (Rng::with_seed(SEED), [0, 0]);
    for round in 0..ROUNDS {
        // Each round edits the last one's policies. Its Roles are new: a conflict keeps what came before, which no manifest shows.
        let policies = [("p0", "Restart gateway"), ("p1", "Restart *"), ("p2", "Fail over")];
        let mut resources: Vec<_> =
            (0..ROLES).map(|number| (ROLE, format!("r{number}"), generate_role(&mut rng, number, &users))).collect();
        resources.extend(policies.map(|(name, selector)| {
            (POLICY, name.to_owned(), generate_policy(&mut rng, &keep.named(selector), &users))
        }));
        for (kind, name, spec) in &resources {
            bed.apply(kind, name, spec.clone()).await;
        }
        let mut manifests = vec![bed.ready(ENGINE, &bed.id).await];
        bed.scan().await;
        for (kind, name, _) in &resources {
            manifests.push(bed.until(kind, name, "settled", |object| condition(object, "Reconciling").is_null()).await);
        }
        let manifests = json!({"kind": "List", "items": manifests}).to_string();

        for user in &users {
            let session = keep.sign_in(user).await;
            for (name, id) in names.iter().zip(&workflows) {
                let said = flowgrant(&["can-i", "run", &keep.named(name), "--as", user, "-f", "-"], &manifests).await;
                let status = keep.run_in_session(&session, id).await;
                let expected: &[u16] = [&[200][..], &[401, 403], &[]][usize::try_from(said.code).unwrap()];
                assert!(
                    expected.contains(&status),
                    "round {round}: Keep gave {user} {status} for {name}; {said:?}; {resources:#?}"
                );
                verdicts[usize::from(status == 200)] += 1;
            }
        }
        join_all((0..ROLES).map(async |number| bed.delete(ROLE, &format!("r{number}")).await)).await;
    }
    assert!(verdicts.iter().all(|count| *count >= 20), "the cases are too one-sided to show much: {verdicts:?}");
}

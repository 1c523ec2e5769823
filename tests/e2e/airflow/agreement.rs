//! Generated manifests, reconciled into the real Airflow: `can-i` must agree with it for every user, verb and DAG.
//!
//! `FLOWGRANT_AIRFLOW_SEED` tries other manifests.

use fastrand::Rng;
use futures::{StreamExt, stream};

use super::server::ROLES;
use super::*;

const SEED: u64 = 0x6169_7266;
const PEOPLE: [&str; 3] = ["alice", "bob", "bot"];
const DAGS: [&str; 3] = ["pay_a", "pay_b", "ops.c"];
const TEAMS: usize = 4;
const GLOBAL_RIGHTS: [&str; 7] = [
    "DAGs.can_read",
    "DAGs.can_edit",
    "DAGs.can_delete",
    "DAG Runs.can_read",
    "DAG Runs.can_create",
    "DAG Runs.can_edit",
    "Task Instances.can_edit",
];

fn seeded() -> Rng {
    Rng::with_seed(std::env::var("FLOWGRANT_AIRFLOW_SEED").map_or(SEED, |seed| seed.parse().unwrap()))
}

fn tag_of(dag: &str) -> &str {
    &dag[..3]
}

fn some_of<T>(rng: &mut Rng, chance: f32, items: impl IntoIterator<Item = T>) -> Vec<T> {
    items.into_iter().filter(|_| rng.f32() < chance).collect()
}

fn accounts() -> [Value; 3] {
    PEOPLE.map(|name| if name == "bot" { service_user(name) } else { user(name) })
}

fn teams(numbers: std::ops::Range<usize>) -> impl Iterator<Item = Value> {
    numbers.map(|number| role(&format!("r{number}")))
}

fn perhaps_expiring(rng: &mut Rng, subjects: Vec<Value>) -> Vec<Value> {
    let times = [Some("2020-01-01T00:00:00Z"), Some("2099-01-01T00:00:00Z"), None, None, None];
    subjects.into_iter().map(|subject| with(subject, json!({"expiresAt": rng.choice(times)}))).collect()
}

/// Includes point to lower numbers and subjects to higher ones, so there is no cycle.
fn generate_role(rng: &mut Rng, number: usize) -> Value {
    let mut includes = some_of(rng, 0.2, teams(0..number));
    includes.extend(some_of(rng, 0.04, ["Viewer", "User", "Op"].map(builtin)));
    let mut subjects = some_of(rng, 0.35, accounts());
    subjects.extend(some_of(rng, 0.2, teams(number + 1..TEAMS)));
    let permissions = some_of(rng, 0.12, GLOBAL_RIGHTS);
    let rules = (!permissions.is_empty()).then(|| json!([{"permissions": permissions}]));
    let spec = json!({"includes": includes, "subjects": perhaps_expiring(rng, subjects)});
    with(spec, json!({"rules": rules}))
}

/// Any set of verbs that Airflow can give exactly.
fn generate_verbs(rng: &mut Rng) -> Vec<&'static str> {
    let groups: [&[&str]; 5] = [&["view"], &["edit"], &["edit", "run"], &["edit", "restart", "cancel"], &["delete"]];
    let chosen = some_of(rng, 0.3, groups).concat();
    VERBS.into_iter().filter(|verb| chosen.contains(verb) || chosen.is_empty() && *verb == "view").collect()
}

fn generate_policy(rng: &mut Rng, selector: &Value) -> Value {
    let subjects = some_of(rng, 0.3, accounts().into_iter().chain(teams(0..TEAMS)));
    let access = subjects.into_iter().map(|subject| may(subject, &generate_verbs(rng))).collect();
    json!({"workflows": [selector], "access": perhaps_expiring(rng, access)})
}

/// Edits the last round's resources, so that what they granted has to be revoked. Returns them with their Engine.
async fn declare(bed: &Bed, rng: &mut Rng) -> Vec<Value> {
    let mut resources: Vec<_> = (0..TEAMS).map(|n| (ROLE, format!("r{n}"), generate_role(rng, n))).collect();
    // The second also selects the first one's DAG, which is a Conflict.
    let selectors = [json!({"id": "pay_a"}), json!({"name": "pay_*"}), json!({"tag": "ops"})];
    let policies = selectors.iter().enumerate();
    resources.extend(policies.map(|(n, selector)| (POLICY, format!("p{n}"), generate_policy(rng, selector))));
    for (kind, name, spec) in &resources {
        bed.apply(kind, name, spec.clone()).await;
    }
    bed.scan().await;
    let mut objects = vec![bed.ready(ENGINE, &bed.id).await];
    for (kind, name, _) in &resources {
        // A Conflict hides whether the rest has been applied, but Drifted does not.
        let reason = if name == "p1" { "Conflict" } else { "Reconciled" };
        let is_applied =
            |it: &Value| condition(it, "Ready")["reason"] == reason && condition(it, "Drifted")["status"] == "False";
        objects.push(bed.until(kind, name, reason, is_applied).await);
    }
    objects
}

/// Adds roles with any mix of pairs, edits ours, and hands out built-in ones. Returns the new roles.
async fn meddle(airflow: &Airflow, bed: &Bed, rng: &mut Rng) -> Vec<String> {
    let actions = ["DAG:{}.can_read", "DAG:{}.can_edit", "DAG:{}.can_delete"].into_iter();
    let actions = actions.chain(["DAG Run:{}.can_read", "DAG Run:{}.can_create", "DAG Run:{}.can_edit"]);
    let on_dags = actions.flat_map(|pair| DAGS.map(|dag| pair.replace("{}", dag)));
    let on_dags: Vec<String> = on_dags.collect();
    let roles: Vec<_> = (0..3).map(|number| format!("hand{number}")).collect();
    for name in &roles {
        let mut pairs = some_of(rng, 0.15, on_dags.iter().map(String::as_str));
        pairs.extend(rng.choice(GLOBAL_RIGHTS));
        airflow.create_role(name, pairs).await;
        for person in some_of(rng, 0.4, PEOPLE) {
            airflow.add_membership(person, name).await;
        }
    }
    for name in some_of(rng, 0.4, airflow.roles().await.into_keys().filter(|name| name.contains(&bed.id))) {
        airflow.set_pairs(&name, some_of(rng, 0.6, airflow.pairs(&name).await)).await;
    }
    if rng.bool() {
        airflow.add_membership(rng.choice(PEOPLE).unwrap(), rng.choice(["Viewer", "User"]).unwrap()).await;
    }
    roles
}

/// How often Airflow said no and yes to each verb.
#[derive(Debug, Default)]
struct Verdicts([[usize; 2]; VERBS.len()]);

impl Verdicts {
    /// With a `token` it asks with `--live`. Without, `can-i` is told the DAG's tag, which no manifest shows.
    async fn compare(&mut self, airflow: &Airflow, manifests: &[Value], token: Option<&str>) {
        let input = json!({"kind": "List", "items": manifests}).to_string();
        let cases = PEOPLE.into_iter().flat_map(|person| DAGS.map(|dag| (person, dag)));
        let cases: Vec<_> = cases.flat_map(|(person, dag)| (0..VERBS.len()).map(move |n| (person, n, dag))).collect();
        // All is asked before anything is tried, since trying `delete` takes the DAG away for a moment.
        let answers = stream::iter(&cases).map(async |(person, number, dag)| {
            let mut command = tokio::process::Command::new(BINARY);
            command.args(["can-i", VERBS[*number], dag, "--as", person, "-f", "-"]).env("KUBECONFIG", "/dev/null");
            match token {
                Some(token) => command.arg("--live").env("FLOWGRANT_TOKEN", token),
                None => command.arg(format!("--with=tag={}", tag_of(dag))),
            };
            run(&mut command, &input).await
        });
        let answers: Vec<_> = answers.buffered(2).collect().await;
        for ((person, number, dag), said) in cases.into_iter().zip(answers) {
            let allowed = airflow.allows(person, VERBS[number], dag).await;
            if said.code != i32::from(!allowed) {
                let specs: Vec<_> = manifests
                    .iter()
                    .map(|it| format!("{}: {} {}", it["metadata"]["name"], it["spec"], ready_message(it)))
                    .collect();
                let mut roles = airflow.roles().await;
                roles.retain(|name, _| !["Admin", "Op", "User", "Viewer"].contains(&name.as_str()));
                panic!(
                    "may {person} {} {dag}? Airflow says {allowed}, and can-i {said:#?}\n{}\n{roles:?}\n{:?}",
                    VERBS[number],
                    specs.join("\n"),
                    airflow.users().await
                );
            }
            self.0[number][usize::from(allowed)] += 1;
        }
    }

    fn assert_varied(&self) {
        assert!(self.0.as_flattened().iter().all(|count| *count >= 3), "too one-sided to show much: {self:?}");
    }
}

/// The operator scans only when asked, so a change by hand stays until the next round.
async fn populated() -> (Bed, Airflow, Operator) {
    let bed = Bed::new().await;
    let airflow = Airflow::start(&bed).await;
    for person in PEOPLE {
        airflow.add_user(person).await;
    }
    for dag in DAGS {
        airflow.put_dag(dag, &format!("tags=[{:?}]", tag_of(dag))).await;
        airflow.add_run(dag).await;
    }
    bed.credentials(airflow.credentials()).await;
    bed.engine(airflow.engine_spec()).await;
    let operator = bed.operator();
    (bed, airflow, operator)
}

fn assert_no_failed_write(operator: &Operator) {
    let failed: Vec<_> = operator.writes().into_iter().filter(|write| write["result"] != "accepted").collect();
    assert!(failed.is_empty(), "{failed:#?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn can_i_agrees_with_airflow_for_every_user_verb_and_dag() {
    let ((bed, airflow, operator), mut rng, mut verdicts) = (populated().await, seeded(), Verdicts::default());
    for _ in 0..8 {
        verdicts.compare(&airflow, &declare(&bed, &mut rng).await, None).await;
    }
    verdicts.assert_varied();
    assert_no_failed_write(&operator);
}

#[tokio::test(flavor = "multi_thread")]
async fn can_i_live_agrees_with_airflow_also_after_changes_by_hand() {
    let ((bed, airflow, operator), mut rng, mut verdicts) = (populated().await, seeded(), Verdicts::default());
    // A token spares each command the cost of checking a password.
    let admin = airflow.credentials();
    let token = airflow.sign_in(admin["username"].as_str().unwrap(), admin["password"].as_str().unwrap()).await;
    assert!(token.is_some());
    for _ in 0..4 {
        let manifests = declare(&bed, &mut rng).await;
        let hand_made = meddle(&airflow, &bed, &mut rng).await;
        verdicts.compare(&airflow, &manifests, token.as_deref()).await;
        for name in hand_made {
            airflow.delete(&format!("{ROLES}/{name}")).await;
        }
        for person in PEOPLE {
            airflow.set_memberships(person, [STAFF]).await;
        }
    }
    verdicts.assert_varied();
    assert_no_failed_write(&operator);
}

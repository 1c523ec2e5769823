//! Keep's keys, their Secrets, and the one role that a Keep user has.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::{let_a_second_pass, limit_teams, wide_limits};
use crate::contract::Fixture;
use crate::keep::{Keep, giving, serve};
use crate::shipping::install_rbac;
use crate::support::*;

fn grant(service_user: &str) -> Value {
    json!({"serviceUser": {"name": service_user, "create": true}, "credentialsSecretName": "key"})
}

fn bots(keep_role: &str, name: &str) -> Value {
    json!({"includes": [builtin(keep_role)], "subjects": [service_user(name)]})
}

/// Declares a service user with a key in a namespace, and returns the key.
async fn deliver(bed: &Bed, namespace: &str, name: &str, keep_role: &str) -> String {
    bed.apply(ROLE, &format!("{namespace}/bots"), bots(keep_role, name)).await;
    bed.apply(GRANT, &format!("{namespace}/bot"), grant(name)).await;
    bed.ready(GRANT, &format!("{namespace}/bot")).await;
    let secret = bed.get(SECRET, &format!("{namespace}/key")).await.unwrap();
    String::from_utf8(BASE64_STANDARD.decode(secret["data"]["apiKey"].as_str().unwrap()).unwrap()).unwrap()
}

/// `None` once Keep has deleted the key.
async fn role_of_key(keep: &Keep, key: &str) -> Option<String> {
    let keys = keep.get("/settings/apikeys").await["apiKeys"].take();
    keys.as_array().unwrap().iter().find(|row| row["secret"] == key).map(|row| row["role"].as_str().unwrap().to_owned())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenants_role_cannot_replace_the_key_of_a_service_user_beyond_its_actors() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (older, deploy) = (format!("{}/older", bed.namespace("team").await), format!("deploy-{}", bed.id));
    limit_teams(&bed, wide_limits()).await;
    bed.apply(ROLE, &older, json!({})).await;
    let_a_second_pass().await;
    let key = deliver(&bed, &bed.id, &deploy, "webhook").await;

    bed.apply(ROLE, &older, bots("noc", &deploy)).await;
    bed.failing(ROLE, &older, "Forbidden").await;
    bed.reconcile(GRANT, "bot").await;
    assert_eq!(role_of_key(&keep, &key).await.unwrap(), "webhook");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_older_grant_cannot_take_another_teams_service_user_even_across_a_restart() {
    let (bed, keep, mut operator) = serve(Bed::new().await).await;
    let (a, b) = (bed.namespace("a").await, bed.namespace("b").await);
    let [of_a, of_b] = [&a, &b].map(|namespace| format!("team-{namespace}"));
    limit_teams(&bed, wide_limits()).await;
    let key_of_a = deliver(&bed, &a, &of_a, "noc").await;
    let_a_second_pass().await;
    let key_of_b = deliver(&bed, &b, &of_b, "webhook").await;

    bed.apply(GRANT, &format!("{a}/bot"), grant(&of_b)).await;
    bed.failing(GRANT, &format!("{a}/bot"), "Conflict").await;
    let both = json!({"subjects": [service_user(&of_a), service_user(&of_b)]});
    bed.edit(ROLE, &format!("{a}/bots"), both).await;
    bed.failing(ROLE, &format!("{a}/bots"), "Conflict").await;
    operator.terminate().await;
    let _operator = bed.operator();
    for namespace in [&a, &b] {
        bed.reconcile(GRANT, &format!("{namespace}/bot")).await;
    }
    assert_eq!(role_of_key(&keep, &key_of_b).await.unwrap(), "webhook");
    assert_eq!(role_of_key(&keep, &key_of_a).await.unwrap(), "noc", "its last good spec stays in force");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_users_role_stays_with_the_role_that_holds_it_until_it_is_taken_over() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (older, holder) = (format!("{}/r", bed.namespace("a").await), format!("{}/r", bed.namespace("b").await));
    let ann = keep.add_user("ann").await;
    limit_teams(&bed, wide_limits()).await;
    bed.apply(ROLE, &older, json!({})).await;
    let_a_second_pass().await;
    bed.apply(ROLE, &holder, giving("noc", &[&ann])).await;
    bed.ready(ROLE, &holder).await;

    for name in [&*older, "platform"] {
        bed.apply(ROLE, name, giving("webhook", &[&ann])).await;
        bed.failing(ROLE, name, "Conflict").await;
        assert_eq!(keep.role_of(&ann).await, "noc");
    }
    bed.edit(ROLE, "platform", json!({"takeOver": true})).await;
    bed.ready(ROLE, "platform").await;
    bed.failing(ROLE, &holder, "Conflict").await;
    assert_eq!(keep.role_of(&ann).await, "webhook");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_revokes_a_hand_made_grant_only_if_it_may_adopt() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (name, ann) = (format!("{}/r", bed.namespace("team").await), keep.add_user_with("ann", "noc").await);
    for (adopt, afterwards) in [(false, "noc"), (true, "flowgrant-revoked")] {
        limit_teams(&bed, json!({"builtinRoles": ["noc"], "adopt": adopt.then_some(true)})).await;
        bed.ready(ENGINE, &bed.id).await;
        bed.apply(ROLE, &name, giving("noc", &[&ann])).await;
        let warnings = bed.ready(ROLE, &name).await["status"]["warnings"].to_string();
        bed.delete(ROLE, &name).await;
        assert_eq!(keep.role_of(&ann).await, afterwards);
        assert_eq!(warnings.contains("limits.adopt"), !adopt, "{warnings}");
    }
}

/// An operator with only the chart's rights has delivered a key to a namespace, and then loses its RoleBinding there.
async fn lose_the_right_to_secrets(keep_role: &str) -> (Bed, Keep, Operator, String, String, impl Sized) {
    let bed = Bed::new().await;
    let (keep, team) = (Keep::start(&bed).await, bed.namespace("team").await);
    bed.credentials(keep.credentials()).await;
    bed.engine(with(keep.engine_spec(), json!({"tenants": [{"namespaces": [team]}]}))).await;
    let kubeconfig = install_rbac(&bed, &json!({"secretNamespaces": [team]})).await;
    let operator = Operator::spawn(bed.operator_command().env("KUBECONFIG", kubeconfig.path()));
    let key = deliver(&bed, &team, &team, keep_role).await;

    kubectl(&["-n", &team, "delete", "rolebinding", &format!("{}-secrets", bed.id)], "").await.succeeded();
    let own = format!("--kubeconfig={}", kubeconfig.path().display());
    let has_lost = async || kubectl(&[&own, "-n", &team, "auth", "can-i", "patch", "secrets"], "").await.code == 1;
    eventually("the right has gone", has_lost).await;
    (bed, keep, operator, team, key, kubeconfig)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_secret_that_cannot_be_deleted_keeps_neither_the_key_nor_the_namespace() {
    let (bed, keep, _operator, team, key, _kubeconfig) = lose_the_right_to_secrets("noc").await;
    bed.delete(NAMESPACE, &team).await;
    assert_eq!(role_of_key(&keep, &key).await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_is_revoked_even_if_its_successor_cannot_be_delivered() {
    let (bed, keep, _operator, team, key, _kubeconfig) = lose_the_right_to_secrets("admin").await;
    bed.apply(ROLE, &format!("{team}/bots"), bots("noc", &team)).await;
    eventually("the admin key has gone", async || role_of_key(&keep, &key).await.is_none()).await;
    assert!(ready_message(&bed.failing(GRANT, &format!("{team}/bot"), "EngineUnavailable").await).contains("secret"));
    assert!(!keep.get("/settings/apikeys").await.to_string().contains(&team), "nobody could get a new key");
}

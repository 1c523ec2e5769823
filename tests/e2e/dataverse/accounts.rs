//! Microsoft's own accounts, people without a licence, and the two spellings of an application user's name.

use serde_json::json;

use super::fixture::*;
use super::service_users::APP;
use super::standin::*;
use crate::support::*;

const USER_MANAGEMENT: &str = "a99c1d00-0000-4000-8000-0000000000f1";

/// The administrators that Microsoft puts in every environment. Returns their ids.
pub fn add_microsofts_administrators(env: &mut Environment) -> [String; 3] {
    let application =
        |id, name| json!({"applicationid": id, "domainname": name, "fullname": "# Service", "accessmode": 4});
    let accounts = [
        application(USER_MANAGEMENT, "CDSUserManagement@onmicrosoft.com"),
        application("a99c1d00-0000-4000-8000-0000000000f2", "bap_sa@microsoft.com"),
        json!({"domainname": "crmoln2@microsoft.com", "fullname": "Delegated Admin", "accessmode": 5}),
    ];
    accounts.map(|account| {
        let id = env.add_user_row(account);
        env.assign(&id, ADMINISTRATORS);
        id
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn microsofts_accounts_are_left_out_of_an_import_and_naming_one_draws_a_warning() {
    let standin = StandIn::start().await;
    {
        let mut env = standin.env();
        add_microsofts_administrators(&mut env);
        let ours =
            json!({"applicationid": APP, "fullname": "# invoice-bot", "domainname": "bot@contoso.onmicrosoft.com"});
        for user in [env.add_user_row(ours), env.add_user("guest@microsoft.com", ROOT)] {
            env.assign(&user, ADMINISTRATORS);
        }
    }
    let imported = live(&standin, &["import", "-n", "finance", "-o", "json"], "").await.succeeded().json();
    let subjects = imported["items"][0]["spec"]["subjects"].as_array().unwrap();
    let mut names: Vec<&str> = subjects.iter().filter_map(|it| it["name"].as_str()).collect();
    names.sort_unstable();
    assert_eq!(names, [CLIENT_ID, APP, "admin@example.com", "guest@microsoft.com"]);
    assert_eq!(imported["leftOut"].to_string().matches("is one of Microsoft's own accounts").count(), 3);

    assert_says(&imported, &format!("{APP} is the application user \\\"# invoice-bot"));

    let spec = json!({"includes": [builtin("System Administrator")], "subjects": [application(USER_MANAGEMENT)]});
    assert_says(&planned(&standin, &manifest(ROLE, "admins", spec)).await, "is one of Microsoft's own accounts");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_enabled_person_without_a_licence_is_granted_and_seen_in_reviews() {
    let stage = Stage::new().await;
    let una = stage.env().add_user_row(json!({"domainname": email("una"), "islicensed": false}));
    let flow = stage.env().add_flow("Invoices", CLOUD);
    let spec = json!({"rules": [rule(&["prvReadWorkflow"], "Organization")], "subjects": [person("una")]});
    stage.bed.apply(ROLE, "r", spec).await;
    let _operator = stage.bed.operator();
    let warnings = stage.bed.ready(ROLE, "r").await["status"]["warnings"].take();
    assert_says(&warnings, "una@example.com is not licensed");
    assert!(stage.env().may_run(&una, &flow));
    let answer = live(&stage.engine.standin, &["who-can", "view", &flow, "--live", "-o", "json"], "").await.json();
    assert_says(&answer["subjects"], "una@example.com");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_application_user_answers_with_and_without_its_prefix_and_has_one_grant() {
    let stage = Stage::new().await;
    let _operator = stage.bed.operator();
    stage.bed.ready(ENGINE, &stage.bed.id).await;
    let bot = stage.env().add_user_row(json!({"applicationid": APP, "fullname": "# invoice-bot"}));
    stage.bed.apply(GRANT, "plain", json!({"serviceUser": {"name": "invoice-bot"}})).await;
    stage.readers(&[application("invoice-bot")]).await;
    stage.bed.ready(ROLE, "readers").await;
    stage.bed.ready(GRANT, "plain").await;
    assert_eq!(stage.env().roles_of(&bot), ["Readers"]);

    for (name, spelling) in [("prefixed", "# invoice-bot"), ("with-id", APP)] {
        stage.bed.apply(GRANT, name, json!({"serviceUser": {"name": spelling}})).await;
        stage.bed.failing(GRANT, name, "Conflict").await;
        stage.bed.delete(GRANT, name).await;
    }
    let asked = ["can-i", "prvReadWorkflow", "--as", "ServiceUser:invoice-bot", "--live"];
    live(&stage.engine.standin, &asked, "").await.succeeded();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_on_the_plain_name_lets_a_suspended_role_keep_its_grant() {
    let stage = Stage::new().await;
    let (bed, limited) = (&stage.bed, stage.bed.namespace("limited").await);
    let limits = json!({"permissions": ["*"], "actors": ["invoice-*"]});
    bed.edit(ENGINE, &bed.id, json!({"tenants": [{"namespaces": [limited], "limits": limits}]})).await;
    let bot = stage.env().add_user_row(json!({"applicationid": APP, "fullname": "# invoice-bot"}));
    let name = format!("{limited}/r");
    let spec = json!({"rules": [rule(&["prvReadWorkflow"], "User")], "subjects": [application("invoice-bot")]});
    bed.apply(ROLE, &name, spec).await;
    let _operator = bed.operator();
    bed.ready(ROLE, &name).await;
    bed.edit(ROLE, &name, json!({"suspend": true, "subjects": []})).await;
    bed.reconcile(ROLE, &name).await;
    assert_eq!(stage.env().roles_of(&bot).len(), 1);
}

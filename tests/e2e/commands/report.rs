use super::browser::Browser;
use super::*;
use crate::airflow::Airflow;
use crate::contract::{RESOURCES, Scene};

const MARKUP: &str = "</script><img src=x onerror=\"window.hit=1\"><!--";
const FORMULA: &str = "=sum(1,2)";
const WORKFLOW: &str = "@all ``` [a](b) <b>/DATA/ \u{1b}[2J\n```\n# \u{202e}x";

fn hostile() -> Folder {
    let folder = Folder::new();
    let lapsing = with(user(FORMULA), json!({"expiresAt": "2030-01-03T00:00:00Z"}));
    let resources =
        [holders("a", "workflowrunner", &[MARKUP]), holders("b", "noc", &[FORMULA]), policy("p", WORKFLOW, [lapsing])];
    folder.write("new.yaml", manifests(resources));
    folder.write("old.yaml", manifests([]));
    folder
}

#[tokio::test]
async fn the_page_works_offline_and_names_stay_text() {
    let folder = hostile();
    let html = folder.run("report -f new.yaml --at 2030-01-01T00:00:00Z").await.succeeded().stdout;
    let mut page = Browser::open(&folder.write("review.html", html)).await;
    assert_eq!(page.texts("#matrix tbody th").await, [MARKUP, FORMULA]);
    assert_eq!(page.texts("#matrix thead div").await, [WORKFLOW]);
    assert_eq!(page.texts("#matrix td").await, ["E", "R"]);
    assert_eq!(page.texts("#escalations td").await[0], MARKUP);
    assert_eq!(page.texts("#expiries td").await[..3], ["2030-01-03 00:00 UTC", "2 days", FORMULA]);
    assert_eq!(page.texts("#graph title").await, ["ns/a", "workflowrunner", "ns/b", "noc"]);
    assert!(page.texts("#role li").await.contains(&MARKUP.to_owned()));

    page.press("#viewport", "ArrowDown").await;
    let reason = format!("WorkflowPolicy ns/p lists User {FORMULA} until 2030-01-03T00:00:00Z");
    assert!(page.texts("#cell li").await.contains(&reason));
    assert_eq!(page.evaluate("[window.hit, document.images.length]").await, json!([null, 0]));
    page.assert_self_contained();
}

#[tokio::test]
async fn names_stay_text_in_csv_markdown_and_the_terminal() {
    let folder = hostile();
    let table = folder.run("report -f new.yaml -o csv --at 2030-01-01T00:00:00Z").await.succeeded().stdout;
    let rows: Vec<_> = csv::Reader::from_reader(table.as_bytes()).into_records().map(Result::unwrap).collect();
    let grants: Vec<_> = rows.iter().map(|row| (&row[2], &row[6])).filter(|(_, verb)| !verb.is_empty()).collect();
    assert_eq!(grants, [(MARKUP, "edit"), ("'=sum(1,2)", "view"), ("'=sum(1,2)", "run")]);
    assert!(rows.iter().flatten().all(|cell| !cell.starts_with(['=', '+', '-', '@'])), "{table}");

    let markdown = folder.run("diff old.yaml new.yaml -o markdown").await.succeeded().stdout;
    let lines: Vec<&str> = markdown.lines().collect();
    assert!(matches!(lines[..], [_, "", "```diff", .., "```"]) && markdown.contains(MARKUP), "{markdown}");
    assert!(
        lines[3..lines.len() - 1].iter().all(|line| ["+ ", "@@ ", "    "].iter().any(|lead| line.starts_with(lead)))
    );

    for line in ["diff old.yaml new.yaml", "validate -f new.yaml", "render -f new.yaml"] {
        let text = folder.run(line).await.succeeded().stdout;
        assert!(text.contains("[2J") && !text.contains(['\u{1b}', '\u{202e}']), "{text}");
    }
}

#[tokio::test]
async fn a_thousand_by_a_thousand_can_be_scrolled_and_searched() {
    let folder = Folder::new();
    let users: Vec<String> = (0..1000).map(|i| format!("user{i:03}")).collect();
    let own = users.iter().enumerate().map(|(i, name)| policy(&format!("p{i}"), &format!("Flow {i:03}"), [user(name)]));
    folder.write("all.yaml", manifests(own.chain([holders("all", "noc", &users)])));
    let html = folder.run("report -f all.yaml").await.succeeded().stdout;
    let mut page = Browser::open(&folder.write("review.html", html)).await;
    assert_eq!(page.texts("#shown").await, ["1,000 subjects × 1,000 workflows"]);

    page.evaluate("document.getElementById('viewport').scrollTo(1e6, 1e6)").await;
    page.until("document.querySelector('#matrix tbody tr:last-child th').textContent === 'user999'").await;
    assert_eq!(page.texts("#matrix thead div").await.last().unwrap(), "Flow 999");
    assert_eq!(page.texts("#matrix tbody tr:last-child td").await.iter().rev().take(2).collect::<Vec<_>>(), ["R", "V"]);
    assert!(page.texts("#matrix td").await.len() < 2000, "only the cells in view are drawn");

    page.type_in("#subject-filter", "user742").await;
    page.evaluate("{ const verb = document.getElementById('verb-filter'); verb.value = 'run'; verb.oninput() }").await;
    assert_eq!(page.texts("#matrix thead div").await, ["Flow 742"]);
    assert!(page.texts("#cell li").await.contains(&"WorkflowPolicy ns/p742 lists User user742".to_owned()));
    page.assert_self_contained();
}

#[tokio::test]
async fn starts_and_temporary_roles_are_shown_as_of_any_time() {
    let folder = Folder::new();
    let shift = with(user("dana"), json!({"startsAt": "2030-01-02T00:00:00Z", "expiresAt": "2030-01-03T00:00:00Z"}));
    let rota = resource(ROLE, "rota", json!({"temporary": true, "includes": [builtin("admin")], "subjects": [shift]}));
    folder.write("all.yaml", manifests([rota, policy("p", "Restart", [])]));
    let html = folder.run("report -f all.yaml --at 2030-01-01T00:00:00Z").await.succeeded().stdout;
    let mut page = Browser::open(&folder.write("review.html", html)).await;
    let (from, until, what) = ("2030-01-02 00:00 UTC", "2030-01-03 00:00 UTC", "the Role rota (temporary)");
    assert_eq!(page.texts("#starts td").await, [from, "24 hours", "dana", what, until, "Role ns/rota"]);
    assert_eq!(page.texts("#expiries td").await[..4], [until, "2 days", "dana", what]);
    assert_eq!(page.texts("#role h3 .mark").await, ["temporary"]);
    assert_eq!(page.texts("#matrix td").await, [""]);
    assert!(page.texts("#unseen li").await[0].contains("add --live"));

    let during = folder.run("report -f all.yaml --at 2030-01-02T00:00:00Z -o json").await.succeeded().json();
    assert_eq!((&during["starts"], &during["expiries"][0]["temporary"]), (&json!([]), &json!(true)));
    assert_ne!(during["matrix"]["grid"], json!([[0]]));
}

#[tokio::test(flavor = "multi_thread")]
async fn unmanaged_access_has_a_section_from_the_engine_or_from_its_status() {
    let ((scene, _operator), folder) = (Scene::<Airflow>::converged().await, Folder::new());
    scene.engine.add_membership(&scene.bob, "Op").await;
    scene.bed.scan().await;
    scene
        .bed
        .until(ENGINE, &scene.bed.id, "aware", |it| it["status"]["unmanaged"].to_string().contains("role Op"))
        .await;
    for flag in ["", " --live"] {
        let report =
            async |format: &str| scene.command(&folder, &format!("report -o {format}{flag}")).await.succeeded();
        let json = report("json").await.json();
        let items = json["unmanaged"]["items"].as_array().unwrap();
        assert!(items.iter().any(|it| it["name"] == "User bob" && it["access"] == "has the role Op"), "{items:#?}");
        assert_eq!(json["complete"], !flag.is_empty(), "{:#}", json["unseen"]);
        let table = report("csv").await.stdout;
        assert!(table.contains(r#""","unmanaged","","","User bob has the role Op""#), "{table}");
        let mut page = Browser::open(&folder.write("review.html", report("html").await.stdout)).await;
        assert!(page.texts("#unmanaged td").await.windows(2).any(|cells| cells == ["User bob", "has the role Op"]));
    }
    let list = scene.command(&folder, "can-i --list --as bob --live").await.succeeded().stdout;
    let declared = format!("holds the engine's role flowgrant.{}.runners\n", scene.bed.id);
    assert!(list.contains("holds the engine's role Op (unmanaged)\n") && list.contains(&declared), "{list}");

    let mut files = Vec::new();
    for (kind, name) in RESOURCES {
        files.push(scene.bed.get(kind, name).await.unwrap());
    }
    folder.write("all.json", json!({"kind": "List", "items": files}).to_string());
    let from_files = scene.command_alone(&folder, "report -f all.json -o json").await.succeeded().json();
    assert_eq!(from_files["unmanaged"], Value::Null, "not checked is not the same as none");
}

#[tokio::test]
async fn a_status_that_lists_only_the_first_says_how_many_more_there_are() {
    let (bed, folder) = (Bed::new().await, Folder::new());
    bed.engine(json!({"keep": {"url": "http://127.0.0.1:1"}})).await;
    let item = json!({"kind": "Workflow", "name": FORMULA, "access": "has no list"});
    bed.patch_status(ENGINE, &bed.id, json!({"unmanaged": {"count": 60, "items": [item]}})).await;
    let table = folder.run(&format!("report -o csv --engine {}", bed.id)).await.succeeded().stdout;
    assert!(table.contains("leaves out 59 more") && table.contains("\"'=sum(1,2) has no list\""), "{table}");
}

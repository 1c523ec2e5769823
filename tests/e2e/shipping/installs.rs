//! `cargo install`, from a Git URL and from the packaged crate.

use std::path::Path;

use serde_json::{Value, json};
use tokio::process::Command;

use super::{checkout, forget_own_package};
use crate::contract::Scene;
use crate::keep::Keep;
use crate::support::*;

/// Cargo reuses the dependencies that are built already, but puts its results in `scratch`, away from the binary that
/// other tests are running.
fn cargo(action: &str, scratch: &Path) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.args([action, "--locked", "--target-dir"]).arg(scratch.join("target")).current_dir(checkout(""));
    command.env("CARGO_BUILD_BUILD_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap());
    forget_own_package(&mut command);
    command
}

async fn succeed(command: &mut Command) {
    run(command, "").await.succeeded();
}

/// Returns Cargo's report on our library.
async fn install(scratch: &Path, source: &[&str], root: &Path) -> Value {
    let mut command = cargo("install", scratch);
    command.args(source).args(["--debug", "--force", "--message-format=json", "--root"]).arg(root);
    // Cargo names a build after its settings and not its source, so without this it would take the checkout's for it.
    command.arg("--config=profile.dev.package.flowgrant.codegen-units=7");
    command.env("CARGO_INCREMENTAL", "0");
    let messages = run(&mut command, "").await.succeeded().stdout;
    let mut reports = messages.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    reports.find(|it| it["reason"] == "compiler-artifact" && it["target"]["name"] == "flowgrant").unwrap()
}

/// Installs from `source`, and has that binary grant access from an empty folder.
async fn install_and_run(scratch: &Path, source: &[&str]) {
    let root = tempfile::tempdir().unwrap();
    let library = install(scratch, source, root.path()).await;
    if library["fresh"] == true {
        // That was an earlier install's build, of other files.
        for file in library["filenames"].as_array().unwrap() {
            std::fs::remove_file(file.as_str().unwrap()).unwrap();
        }
        assert_eq!(install(scratch, source, root.path()).await["fresh"], false);
    }

    let scene = Scene::<Keep>::bare(Bed::new().await).await;
    scene.declare(json!({})).await;
    let mut installed = std::process::Command::new(root.path().join("bin/flowgrant"));
    let _operator = Operator::spawn(installed.args(scene.bed.operator_command().get_args()).current_dir(&root));
    scene.all_ready().await;
    assert_eq!(scene.who_runs().await, [true, false]);
}

/// One test, since Cargo builds one thing at a time in a folder anyway.
#[tokio::test(flavor = "multi_thread")]
async fn cargo_install_gives_a_working_operator_from_git_and_from_the_package() {
    // The same URL each time, so that Cargo keeps one clone of it.
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR")).join("installs");
    _ = std::fs::remove_dir_all(&scratch);
    std::fs::create_dir_all(&scratch).unwrap();

    // A repository of the files as they are now, committed or not.
    let repository = scratch.join("flowgrant.git");
    let git = |arguments: &[&str]| {
        let mut command = Command::new("git");
        command.env("GIT_DIR", &repository).env("GIT_WORK_TREE", checkout("")).env_remove("GIT_INDEX_FILE");
        command.env("GIT_CONFIG_GLOBAL", "/dev/null").args([
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.com",
        ]);
        command.args(arguments).current_dir(checkout(""));
        command
    };
    for step in [&["init"][..], &["add", "--all"], &["commit", "--message=Snapshot"]] {
        succeed(&mut git(step)).await;
    }
    install_and_run(&scratch, &["--git", &format!("file://{}", repository.display()), "flowgrant"]).await;

    succeed(cargo("package", &scratch).args(["--allow-dirty", "--no-verify"])).await;
    let name = concat!("flowgrant-", env!("CARGO_PKG_VERSION"));
    succeed(Command::new("tar").args(["-xzf", &format!("target/package/{name}.crate")]).current_dir(&scratch)).await;
    install_and_run(&scratch, &["--path", scratch.join(name).to_str().unwrap()]).await;
    std::fs::remove_dir_all(&scratch).unwrap();
}

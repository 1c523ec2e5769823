//! The shipped examples of ServiceNow and Magpai, asked what their manual pages ask of them.

use crate::support::*;

/// Runs each `flowgrant can-i ... # yes` line of a page, and returns the escalations that `validate` warns of.
pub async fn ask_as_the_manual_does(engine: &str) -> Vec<String> {
    let root = env!("CARGO_MANIFEST_DIR");
    let page = std::fs::read_to_string(format!("{root}/docs/engines/{engine}.md")).unwrap();
    let questions: Vec<_> =
        page.lines().filter_map(|line| line.strip_prefix("flowgrant can-i ")?.split_once('#')).collect();
    assert!(questions.len() >= 3);
    for (question, comment) in questions {
        let question = question.replace("examples/", &format!("{root}/examples/"));
        // Every second piece is a quoted name.
        let pieces = question.split('"').enumerate();
        let words = pieces.flat_map(|(i, it)| if i % 2 == 1 { vec![it] } else { it.split_whitespace().collect() });
        let answer = flowgrant(&["can-i"].into_iter().chain(words).collect::<Vec<_>>(), "").await;
        let expected = comment.trim().split(':').next();
        assert_eq!(answer.stdout.split_whitespace().next(), expected, "{question}: {answer:?}");
    }
    let checked = flowgrant(&["validate", "-o", "json", "-f", &format!("{root}/examples/{engine}")], "").await;
    let messages = super::fixture::names(&checked.succeeded().json()["diagnostics"], "/message");
    messages.into_iter().filter(|message| message.contains("escalation")).collect()
}

#[tokio::test]
async fn the_example_answers_the_manuals_questions_and_its_one_escalation_is_real() {
    let escalations = ask_as_the_manual_does("servicenow").await;
    let [escalation] = &escalations[..] else { panic!("{escalations:?}") };
    assert!(escalation.contains("alice@example.com") && escalation.contains("with playbook.write"), "{escalation}");
}

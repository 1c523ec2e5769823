//! What a policy cannot change and its reader should know: global rights, and what the web UI needs.

use std::collections::BTreeSet;

use crate::api::{EffectiveGrant, SubjectKind, Verb};
use crate::engines::airflow::model::{
    self, ACCOUNTS, CREATE_RUNS, EDIT_RUNS, GLOBAL_ROLES, IS_STALE, LOGIN, ROLES, Right, SERVER, USER, VERBS, items,
};
use crate::engines::airflow::permissions::UI_READS;
use crate::grants::{SubjectId, listing};
use crate::plan::{Context, Desired, Governed};

const PATH: &str = "spec.access";
const MAX_GLOBAL_GRANTS_SHOWN: usize = 10;

pub fn add(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    let Some(server) = model::seen(cx.observed, SERVER, SERVER) else { return };
    let global: Vec<&str> = items(server, GLOBAL_ROLES).collect();
    if !global.is_empty() {
        let message =
            format!("these roles have rights on every DAG, which no policy removes: {}", listing(&global, 20));
        desired.findings.warn(PATH, message);
    }
    for (i, role) in global.into_iter().enumerate() {
        let has = |right: &Right<'_>| model::role_with(cx.observed, [role], &right.global()).is_some();
        let verbs: Vec<Verb> = VERBS.into_iter().filter(|verb| Right::needed_for(*verb).iter().all(has)).collect();
        desired.effective.total += 1;
        desired.effective.items.extend((i < MAX_GLOBAL_GRANTS_SHOWN).then(|| EffectiveGrant {
            subject: SubjectId::new(SubjectKind::BuiltinRole, role).to_string(),
            gets: format!("{} on every DAG", listing(verbs, VERBS.len())),
            via: None,
            expires_at: None,
        }));
    }
    let stale = listing(governed.workflows.iter().filter(|dag| dag.object.is(IS_STALE)).map(|dag| &dag.target.id), 5);
    if !stale.is_empty() {
        desired
            .findings
            .warn("spec.workflows", format!("the file of {stale} is gone or fails to load; its rights stay"));
    }
    warn_of_subjects(cx, governed, desired);
}

fn warn_of_subjects(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    let (mut without_ui, mut with_more) = (BTreeSet::new(), BTreeSet::new());
    for (subject, verbs) in governed.policy.access.iter().flatten() {
        let Some(roles) = roles_of(cx, subject) else { continue };
        let has = |permission: &str| model::role_with(cx.observed, roles.iter().copied(), permission).is_some();
        if verbs.contains_key(&Verb::View) && subject.kind != SubjectKind::ServiceUser && !UI_READS.into_iter().all(has)
        {
            without_ui.insert(&subject.name);
        }
        let beyond = [(Verb::Run, CREATE_RUNS), (Verb::Restart, EDIT_RUNS)];
        if verbs.contains_key(&Verb::Edit)
            && beyond.iter().any(|(verb, it)| !verbs.contains_key(verb) && has(&it.global()))
        {
            with_more.insert(&subject.name);
        }
    }
    if !without_ui.is_empty() {
        let (who, needed) = (listing(without_ui, 5), UI_READS.join(", "));
        desired.findings.warn(PATH, format!("the web UI lists no DAG for {who} until a Role gives {needed}"));
    }
    if !with_more.is_empty() {
        let who = listing(with_more, 5);
        desired
            .findings
            .warn(PATH, format!("with a global right on DAG Runs, edit also lets {who} start or change runs"));
    }
}

/// The roles that a subject has in Airflow now.
fn roles_of<'a>(cx: Context<'a>, subject: &'a SubjectId) -> Option<Vec<&'a str>> {
    if subject.kind == SubjectKind::BuiltinRole {
        return Some(vec![&subject.name]);
    }
    let username = model::seen(cx.observed, LOGIN, &subject.name.to_lowercase())?.scalar(ACCOUNTS)?;
    Some(items(model::seen(cx.observed, USER, username)?, ROLES).collect())
}

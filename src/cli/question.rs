//! The three forms of a question about access.

use anyhow::{Context as _, bail};

use crate::api::{Verb, WORKFLOW};
use crate::grants::{Attributes, Decision, Entry, Findings, Holdings, ResolvedPolicy, View, did_you_mean};

#[derive(clap::Args)]
pub struct QuestionArgs {
    /// A verb such as run, view or edit; the word use; or a permission under the engine's own name
    #[arg(value_name = "VERB|use|PERMISSION")]
    action: String,
    /// The workflow's name or id, or the service user
    #[arg(value_name = "WORKFLOW|SERVICE_USER")]
    object: Option<String>,
    /// The Engine to ask about, if there are several
    #[arg(long)]
    pub engine: Option<String>,
    /// An attribute for conditions to test. A condition on one that is not given counts against the asker
    #[arg(long, value_name = "KEY=VALUE", value_parser = attribute)]
    with: Vec<(String, String)>,
}

fn attribute(text: &str) -> anyhow::Result<(String, String)> {
    text.split_once('=').map(|(key, value)| (key.to_owned(), value.to_owned())).context("write it as KEY=VALUE")
}

/// A question, made ready to be put for any number of subjects.
pub enum Question<'a> {
    Workflow { verb: Verb, kind: &'static str, policy: Option<ResolvedPolicy<'a>> },
    Use(String),
    Permission(String, Attributes),
}

impl QuestionArgs {
    pub fn resolve<'a>(&self, view: View<'a>) -> anyhow::Result<Question<'a>> {
        let verb = Verb::ALL.into_iter().find(|verb| verb.as_str() == self.action);
        let actions = || Verb::ALL.map(Verb::as_str).into_iter().chain(["use"]);
        Ok(match (verb, self.object.as_deref()) {
            (Some(verb), Some(workflow)) => {
                let governing = governing(view, workflow)?;
                let policy =
                    governing.and_then(|(_, entry)| view.policy(&entry.declared.key, &mut Findings::default()));
                Question::Workflow { verb, kind: governing.map_or(WORKFLOW, |(kind, _)| kind), policy }
            }
            (None, Some(service_user)) if self.action == "use" => Question::Use(service_user.to_owned()),
            (_, None) if actions().any(|action| action == self.action) => {
                bail!("{} what? Name the workflow or the service user", self.action)
            }
            (_, None) => Question::Permission(self.action.clone(), self.with.iter().cloned().collect()),
            (None, Some(_)) => {
                let help = did_you_mean(&self.action, actions())
                    .unwrap_or_else(|| format!("the verbs are {}", actions().collect::<Vec<_>>().join(", ")));
                bail!("{} is not a verb; {help}", self.action)
            }
        })
    }
}

/// The policy that has a workflow with this name or id, and the workflow's kind.
fn governing<'a>(view: View<'a>, workflow: &str) -> anyhow::Result<Option<(&'static str, &'a Entry)>> {
    let types = view.catalog.rules().support().workflow_types.iter().map(|workflow_type| workflow_type.object_kind());
    let mut found = [WORKFLOW]
        .into_iter()
        .chain(types)
        .filter_map(|kind| Some((kind, view.catalog.policy_of(kind, workflow, workflow)?)));
    let first = found.next();
    if let (Some((kind, entry)), Some((other_kind, other))) =
        (first, found.find(|(_, other)| first.is_some_and(|(_, entry)| !std::ptr::eq(entry, *other))))
    {
        bail!(
            "{workflow:?} is a {kind} in {} and a {other_kind} in {}; select one of them by id",
            entry.declared.key,
            other.declared.key
        );
    }
    Ok(first)
}

impl Question<'_> {
    pub fn put(&self, view: View<'_>, holder: &Holdings<'_>) -> Decision {
        let rules = view.catalog.rules();
        match self {
            Self::Workflow { verb, kind, policy } => rules.may(view, holder, *verb, kind, policy.as_ref()),
            Self::Use(service_user) => rules.may_use(view, holder, service_user),
            Self::Permission(permission, with) => rules.holds(view, holder, permission, with),
        }
    }
}

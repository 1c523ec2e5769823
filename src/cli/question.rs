//! The three forms of a question about access, as `can-i` and `who-can` take them.

use anyhow::{Context as _, bail};

use super::input::EngineInput;
use super::input_args::InputArgs;
use super::remote::RemoteArgs;
use crate::api::{Kind, Verb, WORKFLOW};
use crate::grants::{Findings, View, did_you_mean, listing};
use crate::plan::{Observed, Target};
use crate::review::{Live, Question};

/// The key of `--with` that gives a tag of the workflow.
const TAG: &str = "tag";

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
    engine: Option<String>,
    /// An attribute for conditions to test. A condition on one that is not given counts against the asker. Without
    /// --live, tag=NAME says that the workflow has that tag
    #[arg(long, value_name = "KEY=VALUE", value_parser = attribute)]
    with: Vec<(String, String)>,
    /// Ask the engine too: it knows the members of groups, and the grants that were made outside Git
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    input: InputArgs,
    #[command(flatten)]
    remote: RemoteArgs,
}

fn attribute(text: &str) -> anyhow::Result<(String, String)> {
    text.split_once('=').map(|(key, value)| (key.to_owned(), value.to_owned())).context("write it as KEY=VALUE")
}

/// A question, with all that it takes to answer it.
pub struct Inquiry<'a> {
    pub engine_input: &'a EngineInput,
    pub view: View<'a>,
    pub question: Question<'a>,
    pub live: Option<Live<'a>>,
    /// What might change the answer, and could not be looked at.
    pub unseen: Option<String>,
}

impl QuestionArgs {
    pub fn inquire<T>(&self, answer: impl FnOnce(&Inquiry<'_>) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let input = self.input.load()?;
        input.require_readable()?;
        let engine_input = input.engine_input(self.engine.as_deref())?;
        let remote =
            self.live.then(|| super::block_on(self.remote.access_reader(&self.input, engine_input))).transpose()?;
        let (view, observed) =
            (View::of(&engine_input.catalog, self.input.now()), remote.as_ref().map(|remote| &remote.observed));
        let live = observed.map(|observed| Live::new(engine_input.product.access_reader, observed));
        let question = self.resolve(view, observed)?;
        let lacks_tags = matches!(question, Question::Workflow { policy: None, .. })
            && !self.live
            && self.with.iter().all(|(key, _)| key != TAG);
        let unseen = lacks_tags.then(|| policies_by_tag(view)).flatten();
        answer(&Inquiry { engine_input, view, question, live, unseen })
    }

    fn resolve<'a>(&self, view: View<'a>, observed: Option<&Observed>) -> anyhow::Result<Question<'a>> {
        let verb = Verb::ALL.into_iter().find(|verb| verb.as_str() == self.action);
        let actions = || Verb::ALL.map(Verb::as_str).into_iter().chain(["use"]);
        Ok(match (verb, self.object.as_deref()) {
            (Some(verb), Some(workflow)) => {
                let found = observed.map(|observed| in_engine(view, observed, workflow)).transpose()?.flatten();
                let (target, name) = found.map_or_else(|| in_resources(view, workflow), Ok)?;
                let given = self.with.iter().filter(|(key, _)| key == TAG).map(|(_, tag)| tag.clone());
                let seen = observed.and_then(|observed| observed.get(&target).seen());
                let tags: Vec<String> = seen.map_or_else(|| given.collect(), |object| object.tags().to_vec());
                let entry = view.catalog.policy_of(&target.kind, &target.id, name, &tags);
                let policy = entry.and_then(|entry| view.policy(&entry.declared.key, &mut Findings::default()));
                Question::Workflow { verb, target, policy }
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

/// Names the policies that may select any workflow, for all that the resources tell.
fn policies_by_tag(view: View<'_>) -> Option<String> {
    let mut policies = view.catalog.entries_of(Kind::WorkflowPolicy);
    policies.retain(|entry| entry.policy().is_some_and(|policy| policy.workflows.iter().any(|it| it.tag.is_some())));
    let names = listing(policies.iter().map(|entry| &entry.declared.key), 3);
    (!policies.is_empty()).then(|| format!("{names} may select it by tag; add --live, or --with {TAG}=NAME"))
}

fn kinds(view: View<'_>) -> impl Iterator<Item = &'static str> {
    let types = view.catalog.rules().support().workflow_types.iter().map(|workflow_type| workflow_type.object_kind());
    [WORKFLOW].into_iter().chain(types)
}

/// Finds a workflow without asking the engine. The text serves as both id and name, and the policy that selects it
/// gives its kind.
fn in_resources<'t>(view: View<'_>, workflow: &'t str) -> anyhow::Result<(Target, &'t str)> {
    let mut found = kinds(view).filter_map(|kind| Some((kind, view.catalog.policy_of(kind, workflow, workflow, &[])?)));
    let Some((kind, entry)) = found.next() else { return Ok((Target::new(WORKFLOW, workflow), workflow)) };
    if let Some((other_kind, other)) = found.find(|(_, other)| !std::ptr::eq(entry, *other)) {
        bail!(
            "{workflow:?} is a {kind} in {} and a {other_kind} in {}; select one of them by id",
            entry.declared.key,
            other.declared.key
        );
    }
    Ok((Target::new(kind, workflow), workflow))
}

/// The workflow and its name, or `None` if the engine cannot list its workflows.
fn in_engine<'o>(view: View<'_>, observed: &'o Observed, text: &str) -> anyhow::Result<Option<(Target, &'o str)>> {
    let all = || kinds(view).flat_map(|kind| observed.all(kind)).map(|(target, object)| (target, object.name.as_str()));
    let by_id = all().find(|(target, _)| target.id == text);
    let mut found: Vec<_> = by_id.map_or_else(|| all().filter(|(_, name)| *name == text).collect(), |it| vec![it]);
    if found.len() > 1 {
        bail!("several are called {text:?}; give the id of one: {}", listing(found.iter().map(|(it, _)| it), 10));
    } else if found.is_empty() && observed.has_searched(WORKFLOW, text) {
        let help = did_you_mean(text, all().map(|(_, name)| name)).map(|help| format!("; {help}"));
        bail!("the engine has no workflow {text:?}{}", help.unwrap_or_default());
    }
    Ok(found.pop())
}

//! The three forms of a question about access, as `can-i` and `who-can` take them.

use std::collections::BTreeSet;

use anyhow::{Context as _, bail};

use super::input::EngineInput;
use super::input_args::InputArgs;
use super::output;
use super::remote::RemoteArgs;
use crate::api::{Kind, Verb, WORKFLOW};
use crate::grants::{Asker, Entry, Findings, View, did_you_mean, listing};
use crate::plan::{Observed, Target};
use crate::review::{Live, Question, Reading, Unknown, Unseen, gaps_in_workflows, workflow_kinds};

/// The key of `--with` that gives a tag of the workflow.
const TAG: &str = "tag";

#[derive(clap::Args)]
pub struct QuestionArgs {
    /// A verb such as run, view or edit; the word use; or a permission under the engine's own name
    #[arg(value_name = "VERB|use|PERMISSION", index = 1, required = true)]
    action: Option<String>,
    /// The workflow's name or id, or the service user
    #[arg(value_name = "WORKFLOW|SERVICE_USER", index = 2)]
    object: Option<String>,
    /// The Engine to ask about, if there are several
    #[arg(long)]
    pub engine: Option<String>,
    /// The workflow's type, if several types have its name: Workflow for the engine's usual one, or as in a selector
    #[arg(long = "type", value_name = "TYPE", requires = "object")]
    workflow_type: Option<String>,
    /// An attribute for conditions to test. A condition on one that is not given counts against the asker. Without
    /// --live, tag=NAME says that the workflow has that tag
    #[arg(long, value_name = "KEY=VALUE", value_parser = attribute)]
    with: Vec<(String, String)>,
    /// Ask the engine too: it knows the members of groups, and the grants that were made outside Git
    #[arg(long)]
    pub live: bool,
    #[command(flatten)]
    pub input: InputArgs,
    #[command(flatten)]
    pub remote: RemoteArgs,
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
    /// Why the question may be about another workflow or policy than was found.
    doubts: BTreeSet<Unknown>,
}

impl Inquiry<'_> {
    /// What might allow more than the answer shows: for `asker`, or else for anyone.
    pub fn unseen(&self, asker: Option<&Asker>) -> Unseen {
        let (access_reader, ask) = (self.engine_input.product.access_reader, self.question.ask());
        let mut unseen = match (&self.live, asker) {
            (None, _) => {
                let holder = asker.map(|asker| self.view.holdings(asker));
                Unseen::by_question(self.view, access_reader, &self.question, holder.as_ref())
            }
            (Some(_), _) if access_reader.outside_git(ask).is_none() => return Unseen::nothing(true),
            (Some(live), _) if live.for_anyone(ask).is_some_and(|it| !it.allowed) => Unseen::nothing(true),
            (Some(live), Some(_)) => live.unseen_of_one(),
            (Some(live), None) => live.unseen(),
        };
        unseen.gaps.extend(self.doubts.iter().cloned());
        unseen
    }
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
        let with = self.with.iter().cloned().collect();
        let view = View { with: &with, ..view };
        let live = observed.map(|observed| Live::new(engine_input.product.access_reader, observed).asked_in(view));
        let question = self.resolve(view, observed)?;
        let doubts = self.doubts(view, &question, observed);
        answer(&Inquiry { engine_input, view, question, live, doubts })
    }

    fn doubts(&self, view: View<'_>, question: &Question<'_>, observed: Option<&Observed>) -> BTreeSet<Unknown> {
        let Question::Workflow { target, policy, .. } = question else { return BTreeSet::new() };
        let Some(observed) = observed else {
            let lacks_tags = self.with.iter().all(|(key, _)| key != TAG);
            let is_unclaimed = policy.as_ref().is_none_or(|policy| policy.spec.is_fallback());
            return (lacks_tags && is_unclaimed).then(|| policies_by_tag(view)).flatten().into_iter().collect();
        };
        match (observed.get(target).seen(), kinds(view).find(|kind| *kind == target.kind)) {
            (Some(_), _) if self.object.as_ref() == Some(&target.id) => BTreeSet::new(),
            // A workflow that could not be read may have the same name.
            (Some(_), Some(kind)) => Reading::of(observed).list(kind).into_parts().1,
            _ => gaps_in_workflows(observed, view.catalog.rules().support()),
        }
    }

    fn kinds_meant(&self, view: View<'_>) -> anyhow::Result<Vec<&'static str>> {
        let Some(given) = &self.workflow_type else { return Ok(kinds(view).collect()) };
        let kind = kinds(view).find(|kind| kind.eq_ignore_ascii_case(given)).with_context(|| {
            format!("this engine has no type {given}; its types are {}", listing(kinds(view).map(type_name), 10))
        })?;
        Ok(vec![kind])
    }

    fn resolve<'a>(&self, view: View<'a>, observed: Option<&Observed>) -> anyhow::Result<Question<'a>> {
        let asked = self.action.as_deref().unwrap_or_default();
        let verb = Verb::ALL.into_iter().find(|verb| verb.as_str() == asked);
        let actions = || Verb::ALL.map(Verb::as_str).into_iter().chain(["use"]);
        Ok(match (verb, self.object.as_deref()) {
            (Some(verb), Some(workflow)) => {
                let kinds = self.kinds_meant(view)?;
                let found = observed.map(|observed| in_engine(view, observed, &kinds, workflow)).transpose()?.flatten();
                let (target, name) = found.map_or_else(|| in_resources(view, &kinds, workflow), Ok)?;
                let given = self.with.iter().filter(|(key, _)| key == TAG).map(|(_, tag)| tag.clone());
                let seen = observed.and_then(|observed| observed.get(&target).seen());
                let tags: Vec<String> = seen.map_or_else(|| given.collect(), |object| object.tags().to_vec());
                let entry = view.catalog.policy_of(&target.kind, &target.id, name, &tags);
                let policy = entry.and_then(|entry| view.policy(&entry.declared.key, &mut Findings::default()));
                if observed.is_none() {
                    suggest_selected_name(view, workflow);
                }
                Question::Workflow { verb, target, policy }
            }
            (None, Some(service_user)) if asked == "use" => Question::Use(service_user.to_owned()),
            (_, None) if actions().any(|action| action == asked) => {
                bail!("{asked} what? Name the workflow or the service user")
            }
            (_, None) => Question::Permission(asked.to_owned(), self.with.iter().cloned().collect()),
            (None, Some(_)) => {
                let help = did_you_mean(asked, actions())
                    .unwrap_or_else(|| format!("the verbs are {}", actions().collect::<Vec<_>>().join(", ")));
                bail!("{asked} is not a verb; {help}")
            }
        })
    }
}

/// Without the engine, a misspelt name would pass for a workflow that no policy governs.
fn suggest_selected_name(view: View<'_>, workflow: &str) {
    let selectors = view.catalog.entries().filter_map(Entry::policy).flat_map(|policy| &policy.workflows);
    let names: Vec<&str> = selectors.filter(|it| !it.is_glob()).filter_map(|it| it.name.as_deref()).collect();
    let is_selected = kinds(view)
        .filter_map(|kind| view.catalog.policy_of(kind, workflow, workflow, &[]))
        .any(|it| !it.is_fallback());
    if let Some(help) = did_you_mean(workflow, names).filter(|_| !is_selected) {
        output::note(&format!("note: no policy names {workflow:?}; {}", output::plain(help)));
    }
}

/// Names the policies that may select any workflow, for all that the resources tell.
fn policies_by_tag(view: View<'_>) -> Option<Unknown> {
    let mut policies = view.catalog.entries_of(Kind::WorkflowPolicy);
    policies.retain(|entry| entry.policy().is_some_and(|policy| policy.workflows.iter().any(|it| it.tag.is_some())));
    let names = listing(policies.iter().map(|entry| &entry.declared.key), 3);
    (!policies.is_empty())
        .then(|| Unknown::because(format!("{names} may select it by tag; add --live, or --with {TAG}=NAME")))
}

fn kinds(view: View<'_>) -> impl Iterator<Item = &'static str> {
    workflow_kinds(view.catalog.rules().support())
}

/// A kind of workflow, as a selector's `type` and `--type` spell it.
fn type_name(kind: &str) -> String {
    let (initial, rest) = kind.split_at(1);
    initial.to_uppercase() + rest
}

/// Finds a workflow without asking the engine. The text serves as both id and name, and the policy that selects it
/// gives its kind. An exact name or id counts before a glob, and a fallback last.
fn in_resources<'t>(view: View<'_>, kinds: &[&'static str], workflow: &'t str) -> anyhow::Result<(Target, &'t str)> {
    let candidate = |kind: &'static str| {
        let policy = view.catalog.policy_of(kind, workflow, workflow, &[])?;
        let is_exact = policy.policy()?.workflows.iter().any(|it| it.object_kind() == kind && it.text() == workflow);
        Some(((!is_exact, policy.is_fallback()), kind, &policy.declared.key))
    };
    let found: Vec<_> = kinds.iter().copied().filter_map(candidate).collect();
    let Some((best, kind, policy)) = found.iter().min_by_key(|(rank, ..)| *rank) else {
        return Ok((Target::new(kinds.first().copied().unwrap_or(WORKFLOW), workflow), workflow));
    };
    if let Some((_, other_kind, other)) = found.iter().find(|(rank, _, other)| rank == best && other != policy) {
        let [kind, other_kind] = [kind, other_kind].map(|kind| type_name(kind));
        bail!("{workflow:?} has the type {kind} in {policy} and {other_kind} in {other}; add --type");
    }
    Ok((Target::new(*kind, workflow), workflow))
}

/// The workflow and its name, or `None` if it may be among those that the engine did not show.
fn in_engine<'o>(
    view: View<'_>,
    observed: &'o Observed,
    kinds: &[&'static str],
    text: &str,
) -> anyhow::Result<Option<(Target, &'o str)>> {
    let all =
        || kinds.iter().flat_map(|kind| observed.all(kind)).map(|(target, object)| (target, object.name.as_str()));
    let by_id = all().find(|(target, _)| target.id == text);
    let mut found: Vec<_> = by_id.map_or_else(|| all().filter(|(_, name)| *name == text).collect(), |it| vec![it]);
    if found.len() > 1 {
        bail!("several are called {text:?}; give the id of one: {}", listing(found.iter().map(|(it, _)| it), 10));
    } else if found.is_empty() && gaps_in_workflows(observed, view.catalog.rules().support()).is_empty() {
        let help = did_you_mean(text, all().map(|(_, name)| name)).map(|help| format!("; {help}"));
        bail!("the engine has no workflow {text:?}{}", help.unwrap_or_default());
    }
    Ok(found.pop())
}

//! What the manifests and the vendor's published roles tell of one person.

use super::containment::{RELEASE, Reached};
use super::decision::{Holder, Visitor, passes};
use super::model;
use crate::api::{SubjectKind, Verb};
use crate::grants::{Decision, Findings, Holdings, ResolvedPolicy, View};
use crate::review::{Known, Unknown};

pub struct Declared<'d, 'a> {
    pub view: View<'a>,
    pub holder: &'d Holdings<'a>,
    pub policy: Option<&'d ResolvedPolicy<'a>>,
}

/// Without an instance to ask, what cannot be told is a no.
pub fn settle(decision: Known<Decision>) -> Decision {
    decision.unwrap_or_else(|cause| Decision::no(cause.to_string()))
}

impl Declared<'_, '_> {
    fn why_held(&self, role: &str) -> Option<Vec<String>> {
        let holder = self.holder;
        let path = Reached::as_published(holder.builtin_roles.keys().map(String::as_str)).path(role);
        if let Some((root, reach)) = path.first().and_then(|root| holder.builtin_roles.get_key_value(*root)) {
            let containment = format!("in ServiceNow's published tree for {RELEASE}, {}", path.join(" contains "));
            let held = format!("holds {root}{}", reach.explain());
            return Some([held].into_iter().chain((path.len() > 1).then_some(containment)).collect());
        }
        let custom = holder.roles.iter().filter(|held| model::is_custom(held.spec)).find(|held| {
            let resolved = self.view.role_without_audience(&held.entry.declared.key, &mut Findings::default());
            resolved.is_some_and(|resolved| resolved.external_name == role)
        });
        custom.map(|held| vec![format!("holds {role}{}", held.reach.explain())])
    }

    /// `None` if no policy sets the workflow's access.
    fn granted(&self, verb: Verb) -> Option<Decision> {
        let policy = self.policy?;
        let entries = policy.access.as_ref()?.iter();
        let granted =
            entries.filter_map(|(subject, verbs)| Some((subject, verbs.get(&verb)?))).find_map(|(subject, reach)| {
                let mut decision =
                    Decision::yes(format!("{} gives {verb} to {subject}{}", policy.key, reach.explain()));
                if subject.kind == SubjectKind::BuiltinRole {
                    decision.because.extend(passes(self, &subject.name).ok().filter(|it| it.allowed)?.because);
                    return Some(decision);
                }
                self.holder.identities.contains(subject).then_some(decision)
            });
        let refusal = || Decision::no(format!("{} does not give {verb} to {}", policy.key, self.holder.subject.name));
        Some(granted.unwrap_or_else(refusal))
    }
}

impl Holder for Declared<'_, '_> {
    fn has(&self, role: &str) -> Known<Decision> {
        Ok(match self.why_held(role) {
            Some(because) => Decision { allowed: true, because },
            None => {
                Decision::no(format!("no Role gives {} {role}, or a role that contains it", self.holder.subject.name))
            }
        })
    }

    fn is_closed_to_admins(&self, _: &str) -> Known<bool> {
        Ok(false)
    }
}

impl Visitor for Declared<'_, '_> {
    fn is_listed(&self, verb: Verb) -> Known<Decision> {
        self.granted(verb).ok_or_else(|| Unknown::because("no policy sets this workflow's access"))
    }

    fn has_required_role(&self) -> Option<Known<Decision>> {
        self.granted(Verb::Edit).map(Ok)
    }

    fn passes_filters(&self) -> Known<Decision> {
        Err(Unknown::because("only a content filter can open it to them, and its conditions are tested with --live"))
    }

    fn skips_filters(&self) -> Known<Decision> {
        Ok(Decision::yes("by ServiceNow's docs, Required Roles override content filtering"))
    }

    fn develops(&self) -> Option<Known<Decision>> {
        None
    }
}

//! Refuses the parts of a spec that its engine's [`Support`] table does not list.

use std::fmt::Debug;

use super::{Findings, Rules, Support};
use crate::api::{GrantSpec, Mode, PolicySpec, Reason, RoleSpec, Spec};

pub(super) fn check(rules: &dyn Rules, spec: &Spec, findings: &mut Findings) {
    let mut check = Check { rules, support: rules.support(), findings };
    if !check.support.writes && spec.mode() == Mode::Enforce {
        let message = format!("no API writes {}'s settings, so they cannot be enforced", check.support.product);
        check.findings.problem(Reason::Unsupported, "spec.mode", message).help("set mode: Observe");
    }
    match spec {
        Spec::Role(role) => check.role(role),
        Spec::Policy(policy) => check.policy(policy),
        Spec::Grant(grant) => check.grant(grant),
    }
}

struct Check<'a> {
    rules: &'a dyn Rules,
    support: &'static Support,
    findings: &'a mut Findings,
}

impl Check<'_> {
    fn refuse(&mut self, path: String, field: &str, what: &str) {
        let message = format!("{} does not support {what}", self.support.product);
        self.findings.problem(Reason::Unsupported, path, message).help(self.rules.instead_of(field));
    }

    fn field(&mut self, field: &str, given: bool, supported: bool) {
        if given && !supported {
            self.refuse(format!("spec.{field}"), field, field);
        }
    }

    fn value<T: PartialEq + Debug>(&mut self, field: &str, value: &T, known: &[T], path: impl FnOnce() -> String) {
        if !known.contains(value) {
            self.refuse(path(), field, &format!("{value:?} in {field}"));
        }
    }

    fn role(&mut self, role: &RoleSpec) {
        let support = self.support;
        for (block, _) in role.blocks().filter(|(block, _)| *block != support.block) {
            let message = format!("the Engine is {}, so a {block} block cannot apply", support.product);
            self.findings.problem(Reason::Unsupported, format!("spec.{block}"), message).help("remove the block");
        }
        self.field("rules", !role.rules.is_empty(), support.rules);
        self.field("exclusive", role.is_exclusive(), support.exclusive);
        self.field("temporary", role.is_temporary(), support.writes);
        for (i, rule) in role.rules.iter().enumerate() {
            for (field, what, refused) in [
                ("effect", "Deny rules", rule.denies() && !support.deny),
                ("conditions", "conditions", !rule.conditions.is_empty() && !support.conditions),
                ("depth", "depth", rule.depth.is_some() && !support.depth),
            ] {
                if refused {
                    self.refuse(format!("spec.rules[{i}].{field}"), field, what);
                }
            }
            let operators = rule.conditions.iter().map(|condition| condition.operator).enumerate();
            for (j, operator) in operators.filter(|(_, operator)| support.conditions && operator.is_for_filters()) {
                let message = format!("{} does not support the operator {operator:?}", support.product);
                self.findings
                    .problem(Reason::Unsupported, format!("spec.rules[{i}].conditions[{j}].operator"), message)
                    .help("use Match, in whose pattern * stands for any text");
            }
        }
        for (i, subject) in role.subjects.iter().enumerate() {
            self.value("subjects", &subject.kind, support.role_subjects, || format!("spec.subjects[{i}].kind"));
        }
    }

    fn policy(&mut self, policy: &PolicySpec) {
        let support = self.support;
        for (i, selector) in policy.workflows.iter().enumerate() {
            if selector.tag.is_some() && !support.tags {
                let message = format!("{} does not support selecting workflows by tag", support.product);
                self.findings
                    .problem(Reason::Unsupported, format!("spec.workflows[{i}].tag"), message)
                    .help("select them by name or id");
            }
            if let Some(workflow_type) = &selector.workflow_type {
                self.value("type", workflow_type, support.workflow_types, || format!("spec.workflows[{i}].type"));
            }
        }
        if let Some(owner) = &policy.owner {
            self.value("owner", &owner.kind, support.owner, || "spec.owner".to_owned());
        }
        if let Some(visibility) = &policy.visibility {
            self.value("visibility", visibility, support.visibility, || "spec.visibility".to_owned());
        }
        if let Some(run_as) = &policy.run_as {
            self.value("runAs", &run_as.kind, support.run_as, || "spec.runAs".to_owned());
        }
        self.field("access", policy.access.is_some(), !support.access.is_empty());
        for (i, entry) in policy.access.iter().flatten().enumerate().filter(|_| !support.access.is_empty()) {
            self.value("access", &entry.kind, support.access, || format!("spec.access[{i}].kind"));
            for (j, verb) in entry.verbs.iter().enumerate().filter(|(_, verb)| !support.verbs.contains(verb)) {
                self.refuse(
                    format!("spec.access[{i}].verbs[{j}]"),
                    "verbs",
                    &format!("granting {verb} on one workflow"),
                );
            }
        }
        self.field("requires", !policy.requires.is_empty(), support.consent);
        self.field("archived", policy.archived.is_some(), support.home_page);
        self.field("showOnHomePage", policy.show_on_home_page.is_some(), support.home_page);
    }

    fn grant(&mut self, grant: &GrantSpec) {
        let support = self.support;
        self.field("serviceUser", true, support.service_users);
        for (i, subject) in grant.granted_to.iter().enumerate() {
            self.value("grantedTo", &subject.kind, support.granted_to, || format!("spec.grantedTo[{i}].kind"));
        }
        self.field("consent", grant.consent.is_some(), support.consent);
        self.field("credentialsSecretName", grant.credentials_secret_name.is_some(), support.credentials_secret);
    }
}

//! Which roles come with which.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::model::{CONTAINS, GROUP, GROUPS, INHERITED, ROLE, ROLES, items};
use crate::plan::{Lookup, Object, Observed, Target};

/// The release whose pages "User access to Playbooks in Workflow Studio" and "User access to Workflow Studio flows"
/// give [`PUBLISHED`].
pub const RELEASE: &str = "Australia";

/// Other releases differ, so this stands in only where no instance can be asked.
const PUBLISHED: [(&str, &[&str]); 11] = [
    (
        "playbook.admin",
        &["pd_content_author", "pd_operator", "pd_cancel", "pd_restarter", "pd_author", "pd_shared.admin"],
    ),
    ("pd_content_author", &["playbook.activity_def_read", "pd_shared.user", "pd_trigger_author"]),
    ("pd_author", &["playbook.write", "playbook.activity_def_read"]),
    ("playbook.write", &["playbook.designer_access"]),
    (
        "playbook.designer_access",
        &["pd_shared.user", "sn_workflow_studio.workflow_studio_read", "sn_diagram_builder.db_read"],
    ),
    ("pd_shared.admin", &["pd_shared.user"]),
    (
        "flow_admin",
        &[
            "flow_designer",
            "flow_operator",
            "flow_write_enabled",
            "action_designer",
            "action_category_creator",
            "action_write_enabled",
            "flow_designer_scripting",
            "connection_admin",
            "flow_report_viewer",
        ],
    ),
    ("flow_designer", &["flow_operator", "trigger_designer"]),
    ("fd_read", &["fd_read_flows", "fd_read_actions", "fd_read_operations"]),
    ("fd_read_flows", &["fd_read_operations"]),
    ("fd_read_operations_all", &["fd_read_operations"]),
];

pub fn published_roles() -> impl Iterator<Item = &'static str> {
    PUBLISHED.iter().flat_map(|(parent, children)| children.iter().chain([parent])).copied()
}

fn published_contents<'a>(role: &str) -> Vec<&'a str> {
    PUBLISHED.iter().find(|(parent, _)| *parent == role).map_or_else(Vec::new, |(_, roles)| roles.to_vec())
}

/// Some roles, and all that they contain. Each has the role that leads to it by the shortest way.
pub struct Reached<'a>(BTreeMap<&'a str, Option<&'a str>>);

impl<'a> Reached<'a> {
    fn walk(roots: impl IntoIterator<Item = &'a str>, children: impl Fn(&str) -> Vec<&'a str>) -> Self {
        let mut reached = BTreeMap::new();
        let mut pending: VecDeque<_> = roots.into_iter().map(|root| (root, None)).collect();
        while let Some((role, parent)) = pending.pop_front() {
            if !reached.contains_key(role) {
                reached.insert(role, parent);
                pending.extend(children(role).into_iter().map(|child| (child, Some(role))));
            }
        }
        Self(reached)
    }

    pub fn as_published(roots: impl IntoIterator<Item = &'a str>) -> Self {
        Self::walk(roots, published_contents)
    }

    pub fn in_instance(observed: &'a Observed, roots: impl IntoIterator<Item = &'a str>) -> Self {
        Self::walk(roots, |role| match observed.get(&Target::new(ROLE, role)) {
            Lookup::Found(role) => items(role, CONTAINS).collect(),
            Lookup::Assumed => published_contents(role),
            Lookup::Absent | Lookup::Unknown => Vec::new(),
        })
    }

    pub fn has(&self, role: &str) -> bool {
        self.0.contains_key(role)
    }

    pub fn roles(&self) -> impl Iterator<Item = &'a str> {
        self.0.keys().copied()
    }

    /// From a root down to `role`; empty if it is not reached.
    pub fn path(&self, role: &str) -> Vec<&'a str> {
        let last = self.0.get_key_value(role).map(|(role, _)| *role);
        let mut path: Vec<_> = std::iter::successors(last, |role| *self.0.get(role)?).collect();
        path.reverse();
        path
    }
}

/// The groups that a user is in, or that a group is below, nearest first.
pub fn groups_above<'a>(observed: &'a Observed, holder: &'a Object) -> Vec<&'a Object> {
    let (mut groups, mut seen) = (Vec::new(), BTreeSet::new());
    let mut pending: VecDeque<&str> = items(holder, GROUPS).collect();
    while let Some(id) = pending.pop_front() {
        if let Some(group) = observed.get(&Target::new(GROUP, id)).found().filter(|_| seen.insert(id)) {
            pending.extend(items(group, GROUPS));
            groups.push(group);
        }
    }
    groups
}

/// The roles that a group's members get from it, without what those contain.
pub fn roles_of_group<'a>(observed: &'a Observed, group: &'a Object) -> impl Iterator<Item = &'a str> {
    let sources = groups_above(observed, group).into_iter().chain([group]);
    sources.flat_map(|group| items(group, ROLES)).chain(items(group, INHERITED))
}

/// How a user or a group comes to have a role: `through the group Desk > pd_author`.
pub fn origin(observed: &Observed, holder: &Object, role: &str) -> Option<String> {
    let groups = groups_above(observed, holder).into_iter().map(|group| (Some(group.name.as_str()), group));
    let sources = [(None, holder)].into_iter().chain(groups);
    first_origin(observed, sources.map(|(group, source)| (group, items(source, ROLES).collect())), role)
}

/// As [`origin`], among rows that are given with the name of the group that has them.
pub fn first_origin<'a>(
    observed: &'a Observed,
    mut sources: impl Iterator<Item = (Option<&'a str>, Vec<&'a str>)>,
    role: &str,
) -> Option<String> {
    sources.find_map(|(group, rows)| {
        let path = Reached::in_instance(observed, rows).path(role);
        let (_, containing) = path.split_last()?;
        let group = group.map(|name| format!("the group {name}"));
        let steps: Vec<&str> = group.as_deref().into_iter().chain(containing.iter().copied()).collect();
        Some(if steps.is_empty() { "directly".to_owned() } else { format!("through {}", steps.join(" > ")) })
    })
}

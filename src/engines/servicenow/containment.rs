//! Which roles come with which.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::model::{CONTAINS, GROUP, GROUPS, ROLE, ROLES, items};
use crate::plan::{Lookup, Object, Observed, Target};

/// The tree on the vendor's page "User access to playbooks in Workflow Studio" (Xanadu). The table on that page gives
/// less, and later releases differ, so it stands in only where no instance can be asked.
const PUBLISHED: [(&str, &[&str]); 5] = [
    (
        "playbook.admin",
        &["pd_content_author", "pd_operator", "pd_cancel", "pd_restarter", "pd_author", "pd_shared.admin"],
    ),
    ("pd_content_author", &["playbook.activity_def_read", "pd_shared.user", "pd_trigger_author"]),
    ("pd_author", &["playbook.write", "playbook.activity_def_read"]),
    ("playbook.write", &["pd_shared.user", "sn_workflow_studio.workflow_studio_read", "sn_diagram_builder.db_read"]),
    ("pd_shared.admin", &["pd_shared.user"]),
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

/// How a user or a group comes to have a role: `through the group Desk > pd_author`.
pub fn origin(observed: &Observed, holder: &Object, role: &str) -> Option<String> {
    let groups = groups_above(observed, holder).into_iter().map(|group| (Some(&group.name), group));
    [(None, holder)].into_iter().chain(groups).find_map(|(group, source)| {
        let path = Reached::in_instance(observed, items(source, ROLES)).path(role);
        let (_, containing) = path.split_last()?;
        let group = group.map(|name| format!("the group {name}"));
        let steps: Vec<&str> = group.as_deref().into_iter().chain(containing.iter().copied()).collect();
        Some(if steps.is_empty() { "directly".to_owned() } else { format!("through {}", steps.join(" > ")) })
    })
}

//! Finds cycles among Roles.

use foldhash::HashMap;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;

use crate::api::Key;

/// Each set of Roles, reachable from `roots`, that lead back to themselves.
pub(super) fn find<'a>(roots: impl Iterator<Item = &'a Key>, next: impl Fn(&Key) -> Vec<Key>) -> Vec<Vec<Key>> {
    let mut graph = DiGraph::<Key, ()>::new();
    let mut nodes: HashMap<Key, _> = roots.map(|root| (root.clone(), graph.add_node(root.clone()))).collect();
    let mut pending: Vec<_> = graph.node_indices().collect();
    while let Some(from) = pending.pop() {
        for role in next(&graph[from]) {
            let to = *nodes.entry(role).or_insert_with_key(|role| *pending.push_mut(graph.add_node(role.clone())));
            graph.add_edge(from, to, ());
        }
    }
    // Unlike petgraph's Tarjan, this one does not recurse, so a deep chain cannot overflow the stack.
    let components = kosaraju_scc(&graph).into_iter();
    let cycles = components.filter(|nodes| nodes.len() > 1 || graph.contains_edge(nodes[0], nodes[0]));
    cycles
        .map(|nodes| {
            let mut roles: Vec<Key> = nodes.into_iter().map(|node| graph[node].clone()).collect();
            roles.sort();
            roles
        })
        .collect()
}

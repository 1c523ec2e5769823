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

/// Whoever holds the Role `from` holds the Role `to`. Roles are numbered from 0.
pub(super) struct Link {
    pub from: usize,
    pub to: usize,
    /// The end whose edit adds the link. `None` if the link is there whichever edits are refused.
    pub added_by: Option<usize>,
}

/// The `suspects` that lead back to themselves even without the links that other Roles' edits add.
///
/// A search from each suspect could walk the whole graph every time. Instead, each pass over the links follows 128
/// suspects at once, with one bit for each.
pub(super) fn closed_alone(roles: usize, links: &[Link], suspects: &[usize]) -> Vec<usize> {
    let (component, fixed) = condense(roles, links.iter().filter(|link| link.added_by.is_none()));
    let mut found = Vec::new();
    for batch in suspects.chunks(u128::BITS as usize) {
        let mut bit = vec![0_u128; roles];
        for (i, suspect) in batch.iter().enumerate() {
            bit[*suspect] = 1 << i;
        }
        // For each component, the suspects that reach it.
        let mut reached = vec![0_u128; roles];
        for link in links.iter().filter(|link| link.added_by.is_none_or(|role| role == link.from)) {
            reached[component[link.to]] |= bit[link.from];
        }
        for (from, to) in &fixed {
            reached[*to] |= reached[*from];
        }
        let returning = links.iter().filter(|link| link.added_by == Some(link.to)).map(|link| (link.from, link.to));
        let ends = returning.chain(batch.iter().map(|suspect| (*suspect, *suspect)));
        let closed = ends.fold(0, |closed, (end, suspect)| closed | (reached[component[end]] & bit[suspect]));
        found.extend(batch.iter().filter(|suspect| closed & bit[**suspect] != 0));
    }
    found
}

/// Each Role's strongly connected component, and the links between components in topological order.
fn condense<'a>(roles: usize, links: impl Iterator<Item = &'a Link> + Clone) -> (Vec<usize>, Vec<(usize, usize)>) {
    let mut graph = DiGraph::<(), ()>::new();
    let nodes: Vec<_> = (0..roles).map(|_| graph.add_node(())).collect();
    graph.extend_with_edges(links.clone().map(|link| (nodes[link.from], nodes[link.to])));
    let mut component = vec![0; roles];
    // petgraph lists the components in reverse topological order.
    for (number, members) in kosaraju_scc(&graph).into_iter().rev().enumerate() {
        for member in members {
            component[member.index()] = number;
        }
    }
    let mut between: Vec<_> = links.map(|link| (component[link.from], component[link.to])).collect();
    between.sort_unstable();
    (component, between)
}

//! How Dataverse decides, whether the facts come from the manifests or from the environment.

use super::builtin;
use super::model::{DESKTOP_FLOW, Right, parse_depth};
use crate::api::{Depth, Verb};
use crate::grants::{Attributes, Decision};

/// One way in which someone holds a privilege.
pub struct Held<'a> {
    pub depth: Depth,
    /// The unit that the depth counts from, if that is known.
    pub unit: Option<&'a str>,
    /// The label of the team whose rows alone it reaches at User depth.
    pub only_for: Option<&'a str>,
    /// Such as ` through auditors`.
    pub via: String,
}

pub trait Holder {
    fn name(&self) -> &str;

    fn held(&self, privilege: &str) -> Vec<Held<'_>>;
}

/// A row, as one asker stands to it.
pub trait Row {
    fn kind(&self) -> &str;

    /// How ownership or a share gives the asker a right.
    fn tie(&self, right: Right, only_for: Option<&str>) -> Option<String>;

    /// Whether it is in `unit` or, with `or_below`, under it.
    fn is_in(&self, unit: &str, or_below: bool) -> bool;
}

/// A deeper level holds every shallower one. `with` may give the `depth` to ask for.
pub fn holds(holder: &dyn Holder, privilege: &str, with: &Attributes) -> Decision {
    let Some(wanted) = with.get("depth").map_or(Some(Depth::User), |depth| parse_depth(depth)) else {
        return Decision::no("depth is one of User, BusinessUnit, ParentChild and Organization");
    };
    match holder.held(privilege).into_iter().max_by_key(|held| held.depth) {
        None => Decision::no(format!("no role gives {} {privilege}", holder.name())),
        Some(Held { depth, via, .. }) if depth < wanted => {
            Decision::no(format!("holds {privilege} only at {depth:?} depth{via}"))
        }
        Some(Held { depth, via, .. }) => Decision::yes(format!("holds {privilege} at {depth:?} depth{via}")),
    }
}

pub fn may(holder: &dyn Holder, verb: Verb, row: &dyn Row) -> Decision {
    let rights = match verb {
        Verb::Cancel | Verb::Restart => return Decision::no(format!("Dataverse has no {verb}")),
        Verb::Share => vec![Right::Read, Right::Share],
        Verb::Assign => vec![Right::Read, Right::Write, Right::Assign],
        Verb::Append => vec![Right::Read, Right::Write, Right::Append],
        Verb::AppendTo => vec![Right::Read, Right::AppendTo],
        Verb::View | Verb::Run | Verb::Edit | Verb::Delete => Right::shared_by(verb, row.kind()),
    };
    let on_row = rights.into_iter().map(|right| has_right(holder, right, row));
    let minimum = (verb == Verb::Run && row.kind() == DESKTOP_FLOW).then(|| runs_desktop_flows(holder));
    Decision::all(on_row.chain(minimum))
}

fn runs_desktop_flows(holder: &dyn Holder) -> Decision {
    let lacking: Vec<&str> =
        builtin::TO_RUN_A_DESKTOP_FLOW.into_iter().filter(|privilege| holder.held(privilege).is_empty()).collect();
    if lacking.is_empty() {
        Decision::yes("holds the minimum privileges to run a desktop flow")
    } else {
        Decision::no(format!("running a desktop flow also takes {}", lacking.join(", ")))
    }
}

fn has_right(holder: &dyn Holder, right: Right, row: &dyn Row) -> Decision {
    let privilege = right.privilege(row.kind());
    let mut ways = holder.held(&privilege);
    ways.sort_by_key(|held| std::cmp::Reverse(held.depth));
    let holding = |held: &Held<'_>| format!("holds {privilege} at {:?} depth{}", held.depth, held.via);
    if let Some((held, reach)) = ways.iter().find_map(|held| Some((held, reach(held, right, row)?))) {
        return Decision { allowed: true, because: vec![holding(held), reach] };
    }
    Decision::no(match (ways.first(), row.tie(right, None)) {
        (None, None) => format!("no role gives {} {privilege}", holder.name()),
        (None, Some(tie)) => format!("{tie}, but that does nothing without {privilege}"),
        (Some(held), Some(tie)) => format!("{tie}, but {}, which serves only that team's rows", holding(held)),
        (Some(held), None) => {
            let limit = match (held.depth, held.unit) {
                (Depth::User, _) => "which reaches only owned and shared rows",
                (_, None) => "and only the environment can tell whether the row is in that unit; ask with --live",
                (_, Some(_)) => "and the row is in another business unit",
            };
            format!("{}, {limit}", holding(held))
        }
    })
}

/// Whether it reaches a row that is neither owned nor shared.
pub fn reaches_by_depth(held: &Held<'_>, row: &dyn Row) -> bool {
    match (held.depth, held.unit) {
        (Depth::Organization, _) => true,
        (Depth::BusinessUnit | Depth::ParentChild, Some(unit)) => row.is_in(unit, held.depth == Depth::ParentChild),
        _ => false,
    }
}

fn reach(held: &Held<'_>, right: Right, row: &dyn Row) -> Option<String> {
    match (reaches_by_depth(held, row), held.depth) {
        (true, Depth::Organization) => Some("that depth reaches every row".to_owned()),
        (true, _) => Some("the row's business unit is within that depth".to_owned()),
        (false, _) => row.tie(right, held.only_for),
    }
}

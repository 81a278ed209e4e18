//! The functions that depend on nothing but their arguments.

mod collections;
mod strings;

pub use collections::deep_merge;

use super::value::{Gap, Outcome, Value};

/// These only move members about, so some may be unknown.
const TAKE_UNKNOWN_MEMBERS: [&str; 16] = [
    "coalesce",
    "coalescelist",
    "concat",
    "deep_merge",
    "element",
    "keys",
    "length",
    "lookup",
    "merge",
    "nonsensitive",
    "sensitive",
    "slice",
    "tolist",
    "tomap",
    "values",
    "zipmap",
];
/// These only put text together, so from drafts they make a draft.
const TAKE_DRAFTS: [&str; 6] = ["chomp", "format", "indent", "join", "jsonencode", "trimspace"];

/// Gives `None` if there is no such function here.
pub fn call(name: &str, arguments: &[Value]) -> Option<Outcome> {
    let apply = |arguments: &[Value]| {
        (strings::call(name, arguments).transpose())
            .or_else(|| collections::call(name, arguments).transpose())
    };
    match arguments.iter().try_for_each(Value::check_known) {
        Err(gap) if TAKE_DRAFTS.contains(&name) => {
            let drafts: Vec<Value> = arguments.iter().map(Value::drafted).collect();
            let draft = apply(&drafts)?.and_then(|made| made.as_text()).ok();
            Some(Err(Gap { draft, ..gap }))
        }
        Err(gap) if !TAKE_UNKNOWN_MEMBERS.contains(&name) => Some(Err(gap)),
        _ => apply(arguments),
    }
}

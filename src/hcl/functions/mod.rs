//! The functions that depend on nothing but their arguments.

mod collections;
mod strings;

pub use collections::deep_merge;

use super::value::{Gap, Outcome, Value};

/// Gives `None` if there is no such function here.
pub fn call(name: &str, arguments: &[Value]) -> Option<Outcome> {
    let apply = |arguments: &[Value]| {
        (strings::call(name, arguments).transpose())
            .or_else(|| collections::call(name, arguments).transpose())
    };
    let Err(gap) = arguments.iter().try_for_each(Value::check_known) else {
        return apply(arguments);
    };
    match name {
        // These functions only move members about, so some members may be unknown.
        "coalesce" | "coalescelist" | "concat" | "deep_merge" | "element" | "keys" | "length"
        | "lookup" | "merge" | "nonsensitive" | "sensitive" | "slice" | "tolist" | "tomap"
        | "values" | "zipmap" => apply(arguments),
        // These functions only put text together, so partial arguments give a partial result.
        "chomp" | "format" | "indent" | "join" | "jsonencode" | "trimspace" => {
            let arguments: Vec<Value> = arguments.iter().map(Value::drafted).collect();
            let draft = apply(&arguments)?.and_then(|made| made.as_text()).ok();
            Some(Err(Gap { draft, ..gap }))
        }
        _ => Some(Err(gap)),
    }
}

//! HCL's built-in functions that depend only on their arguments.

mod collections;
mod strings;

pub use collections::deep_merge;

use super::value::{EvalResult, NoValue, Value};

/// Calls a built-in function. Returns `None` if the function is not implemented.
pub fn call(name: &str, arguments: &[Value]) -> Option<EvalResult> {
    let apply = |arguments: &[Value]| {
        (strings::call(name, arguments).transpose())
            .or_else(|| collections::call(name, arguments).transpose())
    };
    let Err(cause) = arguments.iter().try_for_each(Value::check_known) else {
        return apply(arguments);
    };
    match name {
        // These functions only move members about, so some members may be unknown.
        "coalesce" | "coalescelist" | "concat" | "deep_merge" | "element" | "keys" | "length"
        | "lookup" | "merge" | "nonsensitive" | "sensitive" | "slice" | "tolist" | "tomap"
        | "values" | "zipmap" => apply(arguments),
        // These functions only put text together, so partial arguments give a partial result.
        "chomp" | "format" | "indent" | "join" | "jsonencode" | "trimspace" => {
            let arguments: Vec<Value> = arguments.iter().map(Value::with_placeholders).collect();
            let partial = apply(&arguments)?.and_then(|value| value.as_text()).ok();
            Some(Err(NoValue { partial, ..cause }))
        }
        _ => Some(Err(cause)),
    }
}

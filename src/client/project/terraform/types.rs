//! What a variable's `type` does to its value.

use hcl::edit::expr::ObjectKey;

use super::variables::constant;
use crate::hcl::{Budget, Expression, Outcome, Value, parse_expression};

/// Converts `value`, and fills in the defaults of optional attributes. What does not fit the type is
/// left as it is, since the client will report that.
pub fn conform(value: Value, declared: &Expression, budget: &Budget) -> Outcome {
    budget.step(|| match (declared, &value) {
        (_, Value::Null | Value::Unknown(_)) => Ok(value),
        // JSON has the type in a string.
        (Expression::String(text), _) => match parse_expression(text) {
            Some(declared) => conform(value, &declared, budget),
            None => Ok(value),
        },
        (Expression::Variable(name), _) => Ok(match name.as_str() {
            "string" => value.as_text().map_or(value, Value::Text),
            "number" => value.as_number().map_or(value, Value::Number),
            "bool" => value.as_bool().map_or(value, Value::from),
            _ => value,
        }),
        // The environment can give a collection only as text.
        (Expression::FuncCall(_), Value::Text(text)) => {
            match parse_expression(text).map(|written| constant(&written)) {
                Some(Ok(parsed @ (Value::List(_) | Value::Map(_)))) => {
                    conform(parsed, declared, budget)
                }
                _ => Ok(value),
            }
        }
        (Expression::FuncCall(call), _) if let Some(inner) = call.args.iter().next() => {
            collection(value, call.name.name.as_str(), inner, budget)
        }
        _ => Ok(value),
    })
}

/// The type is `kind(inner)`.
fn collection(value: Value, kind: &str, inner: &Expression, budget: &Budget) -> Outcome {
    let member = |member: &Value| conform(member.clone(), inner, budget);
    match (kind, inner) {
        ("list" | "set", _) if let Ok(members) = value.as_list() => {
            let members = members.iter().map(member).collect::<Outcome<Vec<_>>>()?;
            Ok(if kind == "set" { Value::set(members) } else { Value::list(members) })
        }
        ("map", _) if let Ok(members) = value.as_map() => {
            let members = members.iter().map(|(key, one)| Ok((key, member(one)?)));
            Ok(Value::map(members.collect::<Outcome<Vec<_>>>()?))
        }
        ("object", Expression::Object(attributes)) if let Ok(given) = value.as_map() => {
            let mut members = Vec::new();
            for (key, declared) in attributes.iter() {
                let ObjectKey::Ident(name) = key else { continue };
                let given = given.get(name.as_str()).cloned().unwrap_or(Value::Null);
                members.push((name.as_str(), attribute(given, declared.expr(), budget)?));
            }
            Value::map(members).within_bounds()
        }
        _ => Ok(value),
    }
}

fn attribute(given: Value, declared: &Expression, budget: &Budget) -> Outcome {
    let optional = declared.as_func_call().filter(|call| call.name.name.as_str() == "optional");
    let mut arguments = optional.into_iter().flat_map(|call| call.args.iter());
    let (declared, default) = (arguments.next().unwrap_or(declared), arguments.next());
    let value = match (given, default) {
        (Value::Null, Some(default)) => constant(default)?,
        (given, _) => given,
    };
    budget.spend(value.size())?;
    conform(value, declared, budget)
}

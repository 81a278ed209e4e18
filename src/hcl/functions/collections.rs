//! Functions on lists, sets and maps.

use std::collections::HashSet;

use crate::hcl::value::{EvalResult, Value, call_error};

/// Terraform's own limit on the length of a `range`.
const MAX_RANGE_LEN: usize = 1024;

/// Returns `None` if no function in this file has this name and number of arguments.
pub fn call(name: &str, arguments: &[Value]) -> EvalResult<Option<Value>> {
    Ok(Some(match (name, arguments) {
        ("length", [Value::Text(text)]) => text.chars().count().into(),
        ("length", [Value::Map(map)]) => map.members.len().into(),
        ("length", [list]) => list.as_list()?.len().into(),
        ("element", [list, position]) => {
            let members = list.as_list()?;
            let position = position.as_number()? as i64;
            let wrapped = position.checked_rem_euclid(members.len() as i64);
            wrapped.and_then(|at| members.get(at as usize)).ok_or_else(|| call_error(name))?.clone()
        }
        ("index", [list, wanted]) => {
            let position = list.as_list()?.iter().position(|member| member == wanted);
            position.ok_or_else(|| call_error(name))?.into()
        }
        ("lookup", [map, key, default @ ..]) => {
            let found = map.as_map()?.get(&*key.as_text()?).or(default.first());
            found.ok_or_else(|| call_error(name))?.clone()
        }
        ("contains", [list, wanted]) => list.as_list()?.contains(wanted).into(),
        ("keys", [map]) => Value::list(map.as_map()?.keys().map(|key| key.as_str().into())),
        ("values", [map]) => Value::list(map.as_map()?.values().cloned()),
        ("zipmap", [keys, members]) => {
            let keys = keys.each(|key| Ok(key.as_text()?.to_string()))?;
            Value::map(keys.into_iter().zip(members.as_list()?.iter().cloned()))
        }
        ("merge", maps) => {
            let maps = maps.iter().filter(|map| **map != Value::Null).map(Value::as_map);
            Value::map(maps.collect::<EvalResult<Vec<_>>>()?.into_iter().flat_map(Clone::clone))
        }
        ("deep_merge", [first, rest @ ..]) => {
            rest.iter().fold(first.clone(), |merged, next| deep_merge(&merged, next))
        }
        ("concat", lists) => Value::list(joined(lists)?),
        ("setunion", lists) => Value::set(joined(lists)?),
        ("flatten", [list]) => {
            let mut flat = Vec::new();
            flatten(list.as_list()?, &mut flat);
            Value::list(flat)
        }
        ("distinct", [list]) => {
            let mut seen = HashSet::new();
            let is_new = |member: &&Value| seen.insert(format!("{member:?}"));
            Value::list(list.as_list()?.iter().filter(is_new).cloned())
        }
        ("compact", [list]) => Value::list(list.as_list()?.iter().filter(is_present).cloned()),
        ("coalesce", all) => all.iter().find(is_present).ok_or_else(|| call_error(name))?.clone(),
        ("coalescelist", lists) => {
            let has_members = |list: &&Value| !list.as_list().is_ok_and(<[Value]>::is_empty);
            lists.iter().find(has_members).ok_or_else(|| call_error(name))?.clone()
        }
        ("slice", [list, start, end]) => {
            let part = list.as_list()?.get(start.as_index()?..end.as_index()?);
            Value::list(part.ok_or_else(|| call_error(name))?.to_vec())
        }
        ("reverse", [list]) => Value::list(list.as_list()?.iter().rev().cloned()),
        ("sort", [list]) => {
            let mut texts = list.each(Value::as_text)?;
            texts.sort();
            Value::list(texts.into_iter().map(Value::Text))
        }
        ("one", [list]) => match list.as_list()? {
            [] => Value::Null,
            [only] => only.clone(),
            _ => return Err(call_error(name)),
        },
        ("alltrue", [list]) => (!list.each(Value::as_bool)?.contains(&false)).into(),
        ("anytrue", [list]) => list.each(Value::as_bool)?.contains(&true).into(),
        ("sum", [list]) => Value::Number(list.each(Value::as_number)?.iter().sum()),
        ("range", [end]) => range(0.0, end.as_number()?, None)?,
        ("range", [start, end]) => range(start.as_number()?, end.as_number()?, None)?,
        ("range", [start, end, step, ..]) => {
            range(start.as_number()?, end.as_number()?, Some(step.as_number()?))?
        }
        ("tolist", [list]) => Value::list(list.as_list()?.to_vec()),
        ("toset", [list]) => Value::set(list.as_list()?.to_vec()),
        ("tomap" | "sensitive" | "nonsensitive", [same]) => same.clone(),
        _ => return Ok(None),
    }))
}

fn is_present(value: &&Value) -> bool {
    **value != Value::Null && **value != Value::from("")
}

fn joined(lists: &[Value]) -> EvalResult<Vec<Value>> {
    Ok(lists.iter().map(Value::as_list).collect::<EvalResult<Vec<_>>>()?.concat())
}

fn flatten(members: &[Value], flat: &mut Vec<Value>) {
    for member in members {
        match member {
            Value::List(inner) | Value::Set(inner) => flatten(&inner.members, flat),
            other => flat.push(other.clone()),
        }
    }
}

fn range(start: f64, end: f64, step: Option<f64>) -> EvalResult {
    let step = step.unwrap_or(if end < start { -1.0 } else { 1.0 });
    let count = ((end - start) / step).ceil();
    if !(0.0..=MAX_RANGE_LEN as f64).contains(&count) {
        return Err(call_error("range"));
    }
    Ok(Value::list((0..count as usize).map(|index| Value::Number(start + index as f64 * step))))
}

/// Terragrunt's deep merge: maps merge key by key, lists are joined, and otherwise `over` wins.
pub fn deep_merge(under: &Value, over: &Value) -> Value {
    match (under, over) {
        (Value::Map(under), Value::Map(over)) => {
            let mut merged = under.members.clone();
            for (key, member) in &over.members {
                let both = under.members.get(key).map(|old| deep_merge(old, member));
                merged.insert(key.clone(), both.unwrap_or_else(|| member.clone()));
            }
            Value::map(merged)
        }
        (Value::List(under), Value::List(over)) => {
            Value::list(under.members.iter().chain(&over.members).cloned())
        }
        (Value::Unknown(why), Value::Map(_) | Value::List(_)) => Value::Unknown(why.propagated()),
        _ => over.clone(),
    }
}

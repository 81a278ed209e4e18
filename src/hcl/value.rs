//! The result of evaluating an expression: a [`Value`], or the reason why it has none.

use std::collections::BTreeMap;
use std::sync::Arc;

/// The placeholder for an unknown part of a string. It is valid HCL inside and outside quotes.
pub const UNKNOWN: &str = "__unknown__";
const MAX_VALUE_SIZE: usize = 16 << 20;
const MAX_VALUE_DEPTH: usize = 200;
/// The size that every value counts for, in addition to its text and its members.
const BASE_SIZE: usize = 32;

pub type EvalResult<T = Value> = Result<T, NoValue>;

/// Why an expression has no value: it is an error, or it depends on what only a real run knows.
#[derive(Clone, Debug, PartialEq)]
pub struct NoValue {
    /// The reason never quotes a value, which may be a secret.
    pub reason: Arc<str>,
    /// Whether Terraform would fail too. `try` skips errors, but not values that are only unknown.
    pub is_error: bool,
    /// For a partly unknown string, the text with [`UNKNOWN`] in place of each unknown part.
    pub partial: Option<Arc<str>>,
}

impl NoValue {
    pub fn unknown(reason: impl Into<Arc<str>>) -> NoValue {
        NoValue { reason: reason.into(), is_error: false, partial: None }
    }

    pub fn error(reason: impl Into<Arc<str>>) -> NoValue {
        NoValue { is_error: true, ..NoValue::unknown(reason) }
    }

    /// The same reason without the partial text, for a value that is computed from this one.
    pub fn propagated(&self) -> NoValue {
        NoValue { partial: None, ..self.clone() }
    }
}

/// The error of a function that has no result for its arguments.
pub fn call_error(name: &str) -> NoValue {
    NoValue::error(format!("`{name}` fails on its arguments"))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    Number(f64),
    Text(Arc<str>),
    List(Arc<Collection<Vec<Value>>>),
    /// Sorted, and without repeats.
    Set(Arc<Collection<Vec<Value>>>),
    Map(Arc<Collection<BTreeMap<String, Value>>>),
    /// An unknown member of a collection, whose other members may still be known.
    Unknown(NoValue),
}

/// A collection's members, with their total size and depth. Members are shared through `Arc`, so a
/// small file can describe a vast value; the totals reveal that without walking the value.
#[derive(Debug, PartialEq)]
pub struct Collection<T> {
    pub members: T,
    size: usize,
    depth: usize,
}

/// Returns the size and depth of a collection, given each member and the length of its key.
fn measure<'a>(members: impl Iterator<Item = (usize, &'a Value)>) -> (usize, usize) {
    members.fold((BASE_SIZE, 1), |(size, depth), (key_size, member)| {
        (size.saturating_add(key_size).saturating_add(member.size()), depth.max(member.depth() + 1))
    })
}

pub fn check_size(size: usize) -> EvalResult<()> {
    if size > MAX_VALUE_SIZE {
        return Err(NoValue::unknown("a value in it is larger than 16 MiB"));
    }
    Ok(())
}

impl Value {
    pub fn list(members: impl IntoIterator<Item = Value>) -> Value {
        let members: Vec<Value> = members.into_iter().collect();
        let (size, depth) = measure(members.iter().map(|member| (0, member)));
        Value::List(Arc::new(Collection { members, size, depth }))
    }

    pub fn set(mut members: Vec<Value>) -> Value {
        if members.iter().all(|member| matches!(member, Value::Number(_))) {
            let number = |member: &Value| member.as_number().unwrap_or_default();
            members.sort_by(|a, b| number(a).total_cmp(&number(b)));
        } else {
            members.sort_by_cached_key(|member| {
                member.as_text().unwrap_or_else(|_| format!("{member:?}").into())
            });
        }
        members.dedup();
        let (size, depth) = measure(members.iter().map(|member| (0, member)));
        Value::Set(Arc::new(Collection { members, size, depth }))
    }

    /// Of two members with one key, the later wins.
    pub fn map<K: Into<String>>(members: impl IntoIterator<Item = (K, Value)>) -> Value {
        let mut by_key = BTreeMap::new();
        by_key.extend(members.into_iter().map(|(key, member)| (key.into(), member)));
        let (size, depth) = measure(by_key.iter().map(|(key, member)| (key.len(), member)));
        Value::Map(Arc::new(Collection { members: by_key, size, depth }))
    }

    /// Turns an unknown result into [`Value::Unknown`], so that a collection can hold it. An error
    /// stays an error, and fails the whole collection.
    pub fn allow_unknown(result: EvalResult) -> EvalResult {
        result.or_else(|cause| if cause.is_error { Err(cause) } else { Ok(Value::Unknown(cause)) })
    }

    /// Like [`Value::allow_unknown`], but an error becomes unknown too: it matters only if used.
    pub fn deferred(result: EvalResult) -> Value {
        result.unwrap_or_else(|cause| Value::Unknown(NoValue { is_error: false, ..cause }))
    }

    /// Clones the value, or fails if it is [`Value::Unknown`]. Its members may still be unknown.
    pub fn known(&self) -> EvalResult {
        match self {
            Value::Unknown(cause) => Err(cause.clone()),
            known => Ok(known.clone()),
        }
    }

    /// Roughly how many bytes the value would take if none of its members were shared.
    pub fn size(&self) -> usize {
        match self {
            Value::Text(text) | Value::Unknown(NoValue { partial: Some(text), .. }) => {
                BASE_SIZE + text.len()
            }
            Value::List(list) | Value::Set(list) => list.size,
            Value::Map(map) => map.size,
            _ => BASE_SIZE,
        }
    }

    fn depth(&self) -> usize {
        match self {
            Value::List(list) | Value::Set(list) => list.depth,
            Value::Map(map) => map.depth,
            _ => 0,
        }
    }

    pub fn within_bounds(self) -> EvalResult {
        check_size(self.size())?;
        if self.depth() > MAX_VALUE_DEPTH {
            return Err(NoValue::unknown("a value in it nests too deep"));
        }
        Ok(self)
    }

    /// Fails if the value, or a member at any depth, is unknown.
    pub fn check_known(&self) -> EvalResult<()> {
        match self {
            Value::Unknown(cause) => Err(cause.propagated()),
            Value::List(list) | Value::Set(list) => {
                list.members.iter().try_for_each(Value::check_known)
            }
            Value::Map(map) => map.members.values().try_for_each(Value::check_known),
            _ => Ok(()),
        }
    }

    /// Replaces each unknown member with its partial text, or else with [`UNKNOWN`].
    pub fn with_placeholders(&self) -> Value {
        match self {
            Value::Unknown(cause) => Value::Text(cause.partial.clone().unwrap_or(UNKNOWN.into())),
            Value::List(list) => Value::list(list.members.iter().map(Value::with_placeholders)),
            Value::Map(map) => Value::map(
                map.members.iter().map(|(key, member)| (key, member.with_placeholders())),
            ),
            known => known.clone(),
        }
    }

    fn type_error(&self, wanted: &str) -> NoValue {
        match self {
            Value::Unknown(cause) => cause.propagated(),
            _ => NoValue::error(format!("a value in it is not {wanted}")),
        }
    }

    pub fn as_text(&self) -> EvalResult<Arc<str>> {
        match self {
            Value::Text(text) => Ok(Arc::clone(text)),
            Value::Number(number) => Ok(number.to_string().into()),
            Value::Bool(flag) => Ok(flag.to_string().into()),
            _ => Err(self.type_error("a string")),
        }
    }

    pub fn as_number(&self) -> EvalResult<f64> {
        let number = match self {
            Value::Number(number) => Some(*number),
            Value::Text(text) => text.parse().ok(),
            _ => None,
        };
        number.filter(|number| number.is_finite()).ok_or_else(|| self.type_error("a number"))
    }

    pub fn as_index(&self) -> EvalResult<usize> {
        let number = self.as_number()?;
        let is_whole = number >= 0.0 && number.fract() == 0.0;
        if is_whole { Ok(number as usize) } else { Err(self.type_error("a whole number")) }
    }

    pub fn as_bool(&self) -> EvalResult<bool> {
        match self {
            Value::Bool(flag) => Ok(*flag),
            Value::Text(text) => text.parse().map_err(|_| self.type_error("true or false")),
            _ => Err(self.type_error("true or false")),
        }
    }

    pub fn as_list(&self) -> EvalResult<&[Value]> {
        match self {
            Value::List(list) | Value::Set(list) => Ok(&list.members),
            _ => Err(self.type_error("a list")),
        }
    }

    pub fn as_map(&self) -> EvalResult<&BTreeMap<String, Value>> {
        match self {
            Value::Map(map) => Ok(&map.members),
            _ => Err(self.type_error("a map")),
        }
    }

    /// Converts each member of a list or a set, as in `list.each(Value::as_text)`.
    pub fn each<T>(&self, convert: impl FnMut(&Value) -> EvalResult<T>) -> EvalResult<Vec<T>> {
        self.as_list()?.iter().map(convert).collect()
    }

    /// Evaluates `value.name`. Without a name, returns the whole value.
    pub fn select(&self, name: Option<&str>) -> EvalResult {
        let Some(name) = name else { return self.known() };
        let member = self.as_map()?.get(name);
        member.ok_or_else(|| NoValue::error(format!("there is no `{name}`")))?.known()
    }

    /// Evaluates `value[key]`.
    pub fn index(&self, key: &Value) -> EvalResult {
        let member = match self {
            Value::List(list) => list.members.get(key.as_index()?),
            _ => self.as_map()?.get(&*key.as_text()?),
        };
        member.ok_or_else(|| NoValue::error("an index in it names no member"))?.known()
    }

    /// The keys and members that a `for` iterates over. A set's members are their own keys.
    pub fn pairs(&self) -> EvalResult<Vec<(Value, Value)>> {
        Ok(match self {
            Value::List(list) => (0..).map(Value::from).zip(list.members.clone()).collect(),
            Value::Set(set) => set.members.iter().cloned().zip(set.members.clone()).collect(),
            _ => (self.as_map()?.iter())
                .map(|(key, member)| (key.as_str().into(), member.clone()))
                .collect(),
        })
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Value {
        Value::Text(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Value {
        Value::Text(text.into())
    }
}

impl From<bool> for Value {
    fn from(flag: bool) -> Value {
        Value::Bool(flag)
    }
}

impl From<usize> for Value {
    fn from(number: usize) -> Value {
        Value::Number(number as f64)
    }
}

impl From<serde_json::Value> for Value {
    fn from(json: serde_json::Value) -> Value {
        use serde_json::Value as Json;
        match json {
            Json::Null => Value::Null,
            Json::Bool(flag) => flag.into(),
            Json::Number(number) => number.as_f64().map_or(Value::Null, Value::Number),
            Json::String(text) => text.into(),
            Json::Array(members) => Value::list(members.into_iter().map(Value::from)),
            Json::Object(members) => {
                Value::map(members.into_iter().map(|(key, member)| (key, member.into())))
            }
        }
    }
}

impl From<&Value> for serde_json::Value {
    fn from(value: &Value) -> serde_json::Value {
        match value {
            Value::Null | Value::Unknown(_) => serde_json::Value::Null,
            Value::Bool(flag) => (*flag).into(),
            Value::Number(number) if *number == (*number as i64) as f64 => (*number as i64).into(),
            Value::Number(number) => (*number).into(),
            Value::Text(text) => (**text).into(),
            Value::List(list) | Value::Set(list) => list.members.iter().map(Self::from).collect(),
            Value::Map(map) => {
                map.members.iter().map(|(key, member)| (key.clone(), Self::from(member))).collect()
            }
        }
    }
}

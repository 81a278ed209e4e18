//! What an expression comes to.

use std::collections::BTreeMap;
use std::sync::Arc;

/// Stands for the unknown parts of a draft. It is valid HCL both inside a string and outside one.
pub const UNKNOWN: &str = "__unknown__";
const MAX_VALUE_SIZE: usize = 16 << 20;
const MAX_VALUE_DEPTH: usize = 200;
/// What any value counts for, beside its text and its members.
const MIN_SIZE: usize = 32;

pub type Outcome<T = Value> = Result<T, Gap>;

/// Why an expression has no value here.
#[derive(Clone, Debug, PartialEq)]
pub struct Gap {
    /// It never quotes a value, which may be a secret.
    pub reason: Arc<str>,
    /// The real client would fail too, so `try` moves on. Otherwise it would have a value.
    pub is_error: bool,
    /// For a string of which only parts are unknown, its text with [`UNKNOWN`] in their places.
    pub draft: Option<Arc<str>>,
}

impl Gap {
    pub fn unknown(reason: impl Into<Arc<str>>) -> Gap {
        Gap { reason: reason.into(), is_error: false, draft: None }
    }

    pub fn error(reason: impl Into<Arc<str>>) -> Gap {
        Gap { is_error: true, ..Gap::unknown(reason) }
    }

    /// The gap of whatever is computed from this one, for which the draft no longer holds.
    pub fn passed_on(&self) -> Gap {
        Gap { draft: None, ..self.clone() }
    }
}

/// The error of a function that has no result for its arguments.
pub fn fails(name: &str) -> Gap {
    Gap::error(format!("`{name}` fails on its arguments"))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    Number(f64),
    Text(Arc<str>),
    List(Arc<Measured<Vec<Value>>>),
    /// Sorted, and without repeats.
    Set(Arc<Measured<Vec<Value>>>),
    Map(Arc<Measured<BTreeMap<String, Value>>>),
    /// A member of a collection whose other members may well be known.
    Unknown(Gap),
}

/// A collection's members. They are shared, so a small file can describe a vast value, which must
/// be found out without walking it.
#[derive(Debug, PartialEq)]
pub struct Measured<T> {
    pub members: T,
    size: usize,
    depth: usize,
}

fn measure<'a>(members: impl Iterator<Item = (usize, &'a Value)>) -> (usize, usize) {
    members.fold((MIN_SIZE, 1), |(size, depth), (key_size, member)| {
        (size.saturating_add(key_size).saturating_add(member.size()), depth.max(member.depth() + 1))
    })
}

/// Refuses a size that no value may have.
pub fn check_size(size: usize) -> Outcome<()> {
    match size > MAX_VALUE_SIZE {
        true => Err(Gap::unknown("a value in it is larger than 16 MiB")),
        false => Ok(()),
    }
}

impl Value {
    pub fn list(members: impl IntoIterator<Item = Value>) -> Value {
        let members: Vec<Value> = members.into_iter().collect();
        let (size, depth) = measure(members.iter().map(|member| (0, member)));
        Value::List(Arc::new(Measured { members, size, depth }))
    }

    pub fn set(mut members: Vec<Value>) -> Value {
        match members.iter().all(|member| matches!(member, Value::Number(_))) {
            true => members.sort_by(|a, b| {
                a.as_number().unwrap_or_default().total_cmp(&b.as_number().unwrap_or_default())
            }),
            false => members.sort_by_cached_key(|member| {
                member.as_text().unwrap_or_else(|_| format!("{member:?}").into())
            }),
        }
        members.dedup();
        let (size, depth) = measure(members.iter().map(|member| (0, member)));
        Value::Set(Arc::new(Measured { members, size, depth }))
    }

    /// Of two members with one key, the later wins.
    pub fn map<K: Into<String>>(members: impl IntoIterator<Item = (K, Value)>) -> Value {
        let mut by_key = BTreeMap::new();
        by_key.extend(members.into_iter().map(|(key, member)| (key.into(), member)));
        let (size, depth) = measure(by_key.iter().map(|(key, member)| (key.len(), member)));
        Value::Map(Arc::new(Measured { members: by_key, size, depth }))
    }

    /// The outcome as a member of a collection, which only an error spoils as a whole.
    pub fn member(outcome: Outcome) -> Outcome {
        outcome.or_else(|gap| if gap.is_error { Err(gap) } else { Ok(Value::Unknown(gap)) })
    }

    /// The outcome as a member that does no harm unless it is used, even if it is an error.
    pub fn deferred(outcome: Outcome) -> Value {
        outcome.unwrap_or_else(|gap| Value::Unknown(Gap { is_error: false, ..gap }))
    }

    /// A member as the outcome of taking it out of its collection.
    pub fn outcome(&self) -> Outcome {
        match self {
            Value::Unknown(gap) => Err(gap.clone()),
            known => Ok(known.clone()),
        }
    }

    /// Roughly how many bytes it would take if nothing in it were shared.
    pub fn size(&self) -> usize {
        match self {
            Value::Text(text) | Value::Unknown(Gap { draft: Some(text), .. }) => {
                MIN_SIZE + text.len()
            }
            Value::List(list) | Value::Set(list) => list.size,
            Value::Map(map) => map.size,
            _ => MIN_SIZE,
        }
    }

    fn depth(&self) -> usize {
        match self {
            Value::List(list) | Value::Set(list) => list.depth,
            Value::Map(map) => map.depth,
            _ => 0,
        }
    }

    pub fn within_bounds(self) -> Outcome {
        check_size(self.size())?;
        match self.depth() > MAX_VALUE_DEPTH {
            true => Err(Gap::unknown("a value in it nests too deep")),
            false => Ok(self),
        }
    }

    /// Fails with the first gap in it, at any depth.
    pub fn check_known(&self) -> Outcome<()> {
        match self {
            Value::Unknown(gap) => Err(gap.passed_on()),
            Value::List(list) | Value::Set(list) => {
                list.members.iter().try_for_each(Value::check_known)
            }
            Value::Map(map) => map.members.values().try_for_each(Value::check_known),
            _ => Ok(()),
        }
    }

    /// The same, with its draft in the place of each unknown member.
    pub fn drafted(&self) -> Value {
        match self {
            Value::Unknown(gap) => Value::Text(gap.draft.clone().unwrap_or_else(|| UNKNOWN.into())),
            Value::List(list) => Value::list(list.members.iter().map(Value::drafted)),
            Value::Map(map) => {
                Value::map(map.members.iter().map(|(key, member)| (key, member.drafted())))
            }
            known => known.clone(),
        }
    }

    fn is_not(&self, wanted: &str) -> Gap {
        match self {
            Value::Unknown(gap) => gap.passed_on(),
            _ => Gap::error(format!("a value in it is not {wanted}")),
        }
    }

    pub fn as_text(&self) -> Outcome<Arc<str>> {
        match self {
            Value::Text(text) => Ok(Arc::clone(text)),
            Value::Number(number) => Ok(number.to_string().into()),
            Value::Bool(flag) => Ok(flag.to_string().into()),
            _ => Err(self.is_not("a string")),
        }
    }

    pub fn as_number(&self) -> Outcome<f64> {
        let number = match self {
            Value::Number(number) => Some(*number),
            Value::Text(text) => text.parse().ok(),
            _ => None,
        };
        number.filter(|number| number.is_finite()).ok_or_else(|| self.is_not("a number"))
    }

    pub fn as_position(&self) -> Outcome<usize> {
        let number = self.as_number()?;
        match number >= 0.0 && number.fract() == 0.0 {
            true => Ok(number as usize),
            false => Err(self.is_not("a whole number")),
        }
    }

    pub fn as_bool(&self) -> Outcome<bool> {
        match self {
            Value::Bool(flag) => Ok(*flag),
            Value::Text(text) => text.parse().map_err(|_| self.is_not("true or false")),
            _ => Err(self.is_not("true or false")),
        }
    }

    pub fn as_list(&self) -> Outcome<&[Value]> {
        match self {
            Value::List(list) | Value::Set(list) => Ok(&list.members),
            _ => Err(self.is_not("a list")),
        }
    }

    pub fn as_map(&self) -> Outcome<&BTreeMap<String, Value>> {
        match self {
            Value::Map(map) => Ok(&map.members),
            _ => Err(self.is_not("a map")),
        }
    }

    /// The member that `.name` gives, or all of it for `None`.
    pub fn select(&self, name: Option<&str>) -> Outcome {
        let Some(name) = name else { return self.outcome() };
        let member = self.as_map()?.get(name);
        member.ok_or_else(|| Gap::error(format!("there is no `{name}`")))?.outcome()
    }

    /// The member that `[key]` gives.
    pub fn index(&self, key: &Value) -> Outcome {
        let member = match self {
            Value::List(list) => list.members.get(key.as_position()?),
            _ => self.as_map()?.get(&*key.as_text()?),
        };
        member.ok_or_else(|| Gap::error("an index in it names no member"))?.outcome()
    }

    /// The keys and members that a `for` goes through.
    pub fn pairs(&self) -> Outcome<Vec<(Value, Value)>> {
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

//! Functions on strings, numbers and encodings.

use std::collections::HashSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use regex_lite::{Captures, Match, Regex, RegexBuilder};
use url::form_urlencoded::byte_serialize;

use crate::hcl::value::{EvalResult, NoValue, Value, call_error, check_size};

/// Finding all matches takes up to (text length)² × (pattern size) steps, so both are limited.
const MAX_SEARCHED_TEXT_LEN: usize = 8 << 10;
const MAX_REGEX_SIZE: usize = 32 << 10;

/// Returns `None` if no function in this file has this name and number of arguments.
pub fn call(name: &str, arguments: &[Value]) -> EvalResult<Option<Value>> {
    let text = |position: usize| arguments.get(position).ok_or_else(|| call_error(name))?.as_text();
    Ok(Some(match (name, arguments) {
        ("lower", [_]) => text(0)?.to_lowercase().into(),
        ("upper", [_]) => text(0)?.to_uppercase().into(),
        ("title", [_]) => title(&text(0)?).into(),
        ("trimspace", [_]) => text(0)?.trim().into(),
        ("chomp", [_]) => text(0)?.trim_end_matches(['\r', '\n']).into(),
        ("strrev", [_]) => text(0)?.chars().rev().collect::<String>().into(),
        ("trim", [_, _]) => {
            let unwanted: HashSet<char> = text(1)?.chars().collect();
            text(0)?.trim_matches(|character| unwanted.contains(&character)).into()
        }
        ("trimprefix", [_, _]) => text(0)?.strip_prefix(&*text(1)?).unwrap_or(&text(0)?).into(),
        ("trimsuffix", [_, _]) => text(0)?.strip_suffix(&*text(1)?).unwrap_or(&text(0)?).into(),
        ("startswith", [_, _]) => text(0)?.starts_with(&*text(1)?).into(),
        ("endswith", [_, _]) => text(0)?.ends_with(&*text(1)?).into(),
        ("strcontains", [_, _]) => text(0)?.contains(&*text(1)?).into(),
        ("substr", [_, start, length]) => {
            substring(&text(0)?, start.as_number()?, length.as_number()?).into()
        }
        ("split", [_, _]) => {
            let separator = text(0)?;
            let whole = text(1)?;
            let parts =
                whole.split(&*separator).filter(|part| !separator.is_empty() || !part.is_empty());
            check_size(parts.clone().count().saturating_mul(Value::Null.size()))?;
            Value::list(parts.map(Value::from))
        }
        ("join", [_, lists @ ..]) => {
            let mut parts = Vec::new();
            for list in lists {
                parts.extend(list.as_list()?.iter().map(Value::as_text));
            }
            check_size(parts.len().saturating_mul(text(0)?.len()))?;
            parts.into_iter().collect::<EvalResult<Vec<_>>>()?.join(&text(0)?).into()
        }
        ("indent", [spaces, _]) => {
            check_size(spaces.as_index()?)?;
            replace_literal(&text(1)?, "\n", &format!("\n{}", " ".repeat(spaces.as_index()?)))?
        }
        ("replace", [_, _, _]) => replace(&text(0)?, &text(1)?, &text(2)?)?,
        ("regex", [_, _]) => {
            let pattern = compile_for(&text(0)?, &text(1)?)?;
            captured(&pattern, &pattern.captures(&text(1)?).ok_or_else(|| call_error(name))?)
        }
        ("regexall", [_, _]) => {
            let pattern = compile_for(&text(0)?, &text(1)?)?;
            Value::list(pattern.captures_iter(&text(1)?).map(|found| captured(&pattern, &found)))
        }
        ("format", [_, values @ ..]) => format(&text(0)?, values)?,
        ("formatlist", [_, values @ ..]) => format_list(&text(0)?, values)?,
        ("basename", [_]) => match text(0)?.trim_end_matches('/').rsplit('/').next() {
            Some("") | None => if text(0)?.is_empty() { "." } else { "/" }.into(),
            Some(last) => last.into(),
        },
        ("dirname", [_]) => match text(0)?.rsplit_once('/') {
            Some((folder, _)) if folder.trim_end_matches('/').is_empty() => "/".into(),
            Some((folder, _)) => folder.trim_end_matches('/').into(),
            None => ".".into(),
        },
        ("tostring" | "tonumber" | "tobool", [Value::Null]) => Value::Null,
        ("tostring", [_]) => Value::Text(text(0)?),
        ("tonumber", [value]) => Value::Number(value.as_number()?),
        ("tobool", [value]) => value.as_bool()?.into(),
        ("abs", [value]) => Value::Number(value.as_number()?.abs()),
        ("ceil", [value]) => Value::Number(value.as_number()?.ceil()),
        ("floor", [value]) => Value::Number(value.as_number()?.floor()),
        ("min" | "max", [first, rest @ ..]) => {
            let choose = if name == "min" { f64::min } else { f64::max };
            let step = |best, next: &Value| next.as_number().map(|next| choose(best, next));
            Value::Number(rest.iter().try_fold(first.as_number()?, step)?)
        }
        ("urlencode", [_]) => {
            let encoded = String::from_iter(byte_serialize(text(0)?.as_bytes()));
            encoded.replace('*', "%2A").replace("%7E", "~").into()
        }
        ("base64encode", [_]) => BASE64_STANDARD.encode(&*text(0)?).into(),
        ("base64decode", [_]) => {
            let bytes = BASE64_STANDARD.decode(&*text(0)?).map_err(|_| call_error(name))?;
            String::from_utf8(bytes).map_err(|_| call_error(name))?.into()
        }
        ("jsonencode", [value]) => serde_json::Value::from(value).to_string().into(),
        ("jsondecode", [_]) => serde_json::from_str::<serde_json::Value>(&text(0)?)
            .map_err(|_| call_error(name))?
            .into(),
        // YAML parsers differ in what they refuse, so a failure is only unknown, not an error.
        ("yamldecode", [_]) => serde_saphyr::from_str::<serde_json::Value>(&text(0)?)
            .map_err(|_| NoValue::unknown("`yamldecode` cannot read its argument"))?
            .into(),
        _ => return Ok(None),
    }))
}

fn title(text: &str) -> String {
    let is_separator = |character: char| !character.is_alphanumeric() && character != '_';
    let capitalised = |word: &str| {
        let mut letters = word.chars();
        letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect::<String>()
    };
    text.split_inclusive(is_separator).map(capitalised).collect()
}

/// A negative start counts from the end, and a negative length takes all that is left.
fn substring(text: &str, start: f64, length: f64) -> String {
    let start = if start < 0.0 { text.chars().count() as f64 + start } else { start };
    let length = if length < 0.0 { usize::MAX } else { length as usize };
    text.chars().skip(start as usize).take(length).collect()
}

fn compile_for(pattern: &str, text: &str) -> EvalResult<Regex> {
    if text.len() > MAX_SEARCHED_TEXT_LEN {
        return Err(NoValue::unknown("it searches more than 8 KiB with a regular expression"));
    }
    (RegexBuilder::new(pattern).size_limit(MAX_REGEX_SIZE).build()).map_err(|_| {
        NoValue::unknown("a regular expression in it is too large, or is not understood")
    })
}

/// The result of `regex`: the whole match, a list of the groups, or a map of the named groups.
fn captured(pattern: &Regex, found: &Captures<'_>) -> Value {
    let group = |group: Option<Match<'_>>| group.map_or(Value::Null, |part| part.as_str().into());
    let names: Vec<&str> = pattern.capture_names().flatten().collect();
    match found.len() {
        1 => group(found.get(0)),
        _ if names.is_empty() => Value::list(found.iter().skip(1).map(group)),
        _ => Value::map(names.into_iter().map(|name| (name, group(found.name(name))))),
    }
}

/// `wanted` is a regular expression if it is between slashes, and otherwise literal text.
fn replace(text: &str, wanted: &str, replacement: &str) -> EvalResult {
    let Some(pattern) = wanted.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) else {
        return replace_literal(text, wanted, replacement);
    };
    // This bounds the result: the replacement is written at most once per position in the text, and
    // each `$` in the replacement copies the text at most once over all matches.
    check_size((text.len() + 1).saturating_mul(replacement.len()))?;
    Ok(compile_for(pattern, text)?.replace_all(text, replacement).into_owned().into())
}

fn replace_literal(text: &str, wanted: &str, replacement: &str) -> EvalResult {
    check_size(text.matches(wanted).count().saturating_mul(replacement.len()))?;
    Ok(text.replace(wanted, replacement).into())
}

/// Supports `%s`, `%d`, `%v`, `%q` and `%t`, with a width (`%-3s`) and an argument index (`%[2]s`).
fn format(mut rest: &str, values: &[Value]) -> EvalResult {
    let unsupported = || NoValue::unknown("`format` is given a verb that only a real run knows");
    let mut output = String::new();
    let mut next = 0;
    while let Some((literal, after)) = rest.split_once('%') {
        output += literal;
        let end = after.find(|c: char| c.is_ascii_alphabetic() || c == '%');
        let (options, after) = after.split_at(end.ok_or_else(|| call_error("format"))?);
        let (verb, after) = after.split_at(1);
        rest = after;
        if verb == "%" {
            output.push('%');
            continue;
        }
        let (width, index) = options.split_once('[').unwrap_or((options, ""));
        if let Some(index) = index.strip_suffix(']') {
            next = index.parse::<usize>().map_err(|_| unsupported())?.wrapping_sub(1);
        }
        let value = values.get(next).ok_or_else(|| call_error("format"))?;
        next += 1;
        let text = match (verb, value) {
            ("v", Value::Null | Value::List(_) | Value::Set(_) | Value::Map(_)) => {
                serde_json::Value::from(value).to_string()
            }
            ("s" | "v" | "d" | "t", _) => value.as_text()?.to_string(),
            ("q", _) => serde_json::Value::from(&*value.as_text()?).to_string(),
            _ => return Err(unsupported()),
        };
        let min_width = match width.trim_start_matches(['-', '0']) {
            "" => 0,
            digits => digits.parse::<u8>().map_err(|_| unsupported())?.into(),
        };
        output += &match width.chars().next() {
            Some('-') => format!("{text:<min_width$}"),
            Some('0') => format!("{text:0>min_width$}"),
            _ => format!("{text:>min_width$}"),
        };
        check_size(output.len())?;
    }
    Ok((output + rest).into())
}

fn format_list(pattern: &str, values: &[Value]) -> EvalResult {
    let row_count = values.iter().filter_map(|value| Some(value.as_list().ok()?.len())).max();
    let mut output = Vec::new();
    let mut size = 0;
    for row in 0..row_count.unwrap_or(1) {
        let in_row = |value: &Value| match value.as_list() {
            Ok(members) => members.get(row).cloned().ok_or_else(|| call_error("formatlist")),
            Err(_) => Ok(value.clone()),
        };
        let line = format(pattern, &values.iter().map(in_row).collect::<EvalResult<Vec<_>>>()?)?;
        size += line.size() + pattern.len() + values.len();
        check_size(size)?;
        output.push(line);
    }
    Ok(Value::list(output))
}

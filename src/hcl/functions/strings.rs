//! Functions on strings, numbers and encodings.

use std::collections::HashSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use regex_lite::{Captures, Regex, RegexBuilder};

use crate::hcl::value::{Gap, Outcome, Value, check_size, fails};

/// Finding every match can take time in the square of the text's length, for each part of the pattern.
const MAX_SEARCHED_TEXT_LEN: usize = 8 << 10;
const MAX_PATTERN_SIZE: usize = 32 << 10;

/// Gives `None` if no function here has this name and so many arguments.
pub fn call(name: &str, arguments: &[Value]) -> Outcome<Option<Value>> {
    let text = |position: usize| arguments.get(position).ok_or_else(|| fails(name))?.as_text();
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
            let (separator, whole) = (text(0)?, text(1)?);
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
            parts.into_iter().collect::<Outcome<Vec<_>>>()?.join(&text(0)?).into()
        }
        ("indent", [spaces, _]) => {
            check_size(spaces.as_position()?)?;
            replace_plainly(&text(1)?, "\n", &format!("\n{}", " ".repeat(spaces.as_position()?)))?
        }
        ("replace", [_, _, _]) => replace(&text(0)?, &text(1)?, &text(2)?)?,
        ("regex", [_, _]) => {
            let (whole, pattern) = (text(1)?, pattern_for(&text(0)?, &text(1)?)?);
            captured(&pattern, &pattern.captures(&whole).ok_or_else(|| fails(name))?)
        }
        ("regexall", [_, _]) => {
            let (whole, pattern) = (text(1)?, pattern_for(&text(0)?, &text(1)?)?);
            Value::list(pattern.captures_iter(&whole).map(|found| captured(&pattern, &found)))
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
        ("urlencode", [_]) => url::form_urlencoded::byte_serialize(text(0)?.as_bytes())
            .collect::<String>()
            .replace('*', "%2A")
            .replace("%7E", "~")
            .into(),
        ("base64encode", [_]) => BASE64_STANDARD.encode(&*text(0)?).into(),
        ("base64decode", [_]) => {
            let bytes = BASE64_STANDARD.decode(&*text(0)?).map_err(|_| fails(name))?;
            String::from_utf8(bytes).map_err(|_| fails(name))?.into()
        }
        ("jsonencode", [value]) => serde_json::Value::from(value).to_string().into(),
        ("jsondecode", [_]) => {
            serde_json::from_str::<serde_json::Value>(&text(0)?).map_err(|_| fails(name))?.into()
        }
        // YAML parsers differ in what they refuse, so the client may well be able to read it.
        ("yamldecode", [_]) => serde_saphyr::from_str::<serde_json::Value>(&text(0)?)
            .map_err(|_| Gap::unknown("`yamldecode` cannot read its argument"))?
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

fn pattern_for(pattern: &str, text: &str) -> Outcome<Regex> {
    if text.len() > MAX_SEARCHED_TEXT_LEN {
        return Err(Gap::unknown("it searches more than 8 KiB with a regular expression"));
    }
    (RegexBuilder::new(pattern).size_limit(MAX_PATTERN_SIZE).build())
        .map_err(|_| Gap::unknown("a regular expression in it is too large, or is not understood"))
}

/// The whole match, or a list of its groups, or a map of them if they have names.
fn captured(pattern: &Regex, found: &Captures<'_>) -> Value {
    let group = |group: Option<regex_lite::Match<'_>>| {
        group.map_or(Value::Null, |part| part.as_str().into())
    };
    let names: Vec<&str> = pattern.capture_names().flatten().collect();
    match found.len() {
        1 => group(found.get(0)),
        _ if names.is_empty() => Value::list(found.iter().skip(1).map(group)),
        _ => Value::map(names.into_iter().map(|name| (name, group(found.name(name))))),
    }
}

fn replace(text: &str, wanted: &str, replacement: &str) -> Outcome {
    let Some(pattern) = wanted.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) else {
        return replace_plainly(text, wanted, replacement);
    };
    // Each byte of the replacement is written once for each match at most, and so is each of the
    // text's for each `$` in the replacement.
    check_size((text.len() + 1).saturating_mul(replacement.len()))?;
    Ok(pattern_for(pattern, text)?.replace_all(text, replacement).into_owned().into())
}

fn replace_plainly(text: &str, wanted: &str, replacement: &str) -> Outcome {
    check_size(text.matches(wanted).count().saturating_mul(replacement.len()))?;
    Ok(text.replace(wanted, replacement).into())
}

/// Knows `%s`, `%d`, `%v`, `%q` and `%t`, with a width and a chosen argument.
fn format(mut rest: &str, values: &[Value]) -> Outcome {
    let unsupported = || Gap::unknown("`format` is given a verb that only a real run knows");
    let (mut made, mut next) = (String::new(), 0);
    while let Some((literal, after)) = rest.split_once('%') {
        made += literal;
        let end = after.find(|c: char| c.is_ascii_alphabetic() || c == '%');
        let (options, after) = after.split_at(end.ok_or_else(|| fails("format"))?);
        let (verb, after) = after.split_at(1);
        rest = after;
        if verb == "%" {
            made.push('%');
            continue;
        }
        let (width, chosen) = options.split_once('[').unwrap_or((options, ""));
        if let Some(chosen) = chosen.strip_suffix(']') {
            next = chosen.parse::<usize>().map_err(|_| unsupported())?.wrapping_sub(1);
        }
        let value = values.get(next).ok_or_else(|| fails("format"))?;
        next += 1;
        let text = match (verb, value) {
            ("v", Value::Null | Value::List(_) | Value::Set(_) | Value::Map(_)) => {
                serde_json::Value::from(value).to_string()
            }
            ("s" | "v" | "d" | "t", _) => value.as_text()?.to_string(),
            ("q", _) => serde_json::Value::from(&*value.as_text()?).to_string(),
            _ => return Err(unsupported()),
        };
        let least = match width.trim_start_matches(['-', '0']) {
            "" => 0,
            digits => digits.parse::<u8>().map_err(|_| unsupported())?.into(),
        };
        made += &match width.chars().next() {
            Some('-') => format!("{text:<least$}"),
            Some('0') => format!("{text:0>least$}"),
            _ => format!("{text:>least$}"),
        };
        check_size(made.len())?;
    }
    Ok((made + rest).into())
}

fn format_list(pattern: &str, values: &[Value]) -> Outcome {
    let rounds = values.iter().filter_map(|value| Some(value.as_list().ok()?.len())).max();
    let (mut made, mut size) = (Vec::new(), 0);
    for round in 0..rounds.unwrap_or(1) {
        let of_round = |value: &Value| match value.as_list() {
            Ok(members) => members.get(round).cloned().ok_or_else(|| fails("formatlist")),
            Err(_) => Ok(value.clone()),
        };
        let line = format(pattern, &values.iter().map(of_round).collect::<Outcome<Vec<_>>>()?)?;
        size += line.size() + pattern.len() + values.len();
        check_size(size)?;
        made.push(line);
    }
    Ok(Value::list(made))
}

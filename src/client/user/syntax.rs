//! The syntax of a CLI configuration: HCL 1, or JSON.
//!
//! HCL 1 is not the language of projects. It has no expressions, and it allows quoted keys, commas
//! between settings and several settings on a line, so the parser for projects cannot read it.

use serde_json::Value;

const MAX_NESTING_DEPTH: usize = 32;

/// Settings in their order. A name may come more than once.
pub type Fields = Vec<(String, CliValue)>;

#[derive(Clone, PartialEq)]
pub enum CliValue {
    /// A string, a whole number or a boolean.
    Plain(Value),
    List(Vec<CliValue>),
    /// Labels nest, so `a "b" {}` reads like `a = { b = {} }`.
    Block(Fields),
}

impl CliValue {
    pub fn text(&self) -> Option<&str> {
        let CliValue::Plain(value) = self else { return None };
        value.as_str()
    }

    /// The strings in a list.
    pub fn texts(&self) -> Vec<String> {
        let CliValue::List(items) = self else { return Vec::new() };
        items.iter().filter_map(CliValue::text).map(str::to_owned).collect()
    }

    /// The settings in a block, or in a list of blocks, which is how JSON repeats one.
    pub fn body(&self) -> Option<Fields> {
        match self {
            CliValue::Plain(_) => None,
            CliValue::Block(body) => Some(body.clone()),
            CliValue::List(items) => {
                Some(items.iter().map(CliValue::body).collect::<Option<Vec<_>>>()?.concat())
            }
        }
    }

    pub fn to_json(&self) -> Value {
        match self {
            CliValue::Plain(value) => value.clone(),
            CliValue::List(items) => items.iter().map(CliValue::to_json).collect(),
            CliValue::Block(body) => body.iter().map(|(key, node)| (key, node.to_json())).collect(),
        }
    }
}

pub fn list(texts: impl IntoIterator<Item = impl AsRef<str>>) -> CliValue {
    CliValue::List(texts.into_iter().map(|text| CliValue::Plain(text.as_ref().into())).collect())
}

/// The last setting of this name, in any letter case.
pub fn field<'a>(body: &'a Fields, name: &str) -> Option<&'a CliValue> {
    body.iter().rfind(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, node)| node)
}

/// Returns a file's settings, and adds its `#` and `//` comments to `comments`. An error gives the
/// line number but does not quote the line, which may hold a token.
pub fn parse(source: &str, comments: &mut Vec<String>) -> Result<Fields, String> {
    let in_braces = source.trim_start().strip_prefix('{');
    let is_json = in_braces.is_some();
    let mut parser = Parser { rest: in_braces.unwrap_or(source), is_json, comments };
    parser.body(is_json, 0).map_err(|problem| {
        let read = source.strip_suffix(parser.rest).unwrap_or(source);
        format!("line {}: {problem}", read.matches('\n').count() + 1)
    })
}

type ParseResult<T> = Result<T, &'static str>;

struct Parser<'a> {
    rest: &'a str,
    is_json: bool,
    comments: &'a mut Vec<String>,
}

impl<'a> Parser<'a> {
    fn skip_blanks(&mut self) -> ParseResult<()> {
        loop {
            self.rest = self.rest.trim_start();
            if self.rest.starts_with('#') || self.rest.starts_with("//") {
                let comment = self.take_while(|ch| ch != '\n');
                self.comments.push(comment.to_owned());
            } else if let Some(inside) = self.rest.strip_prefix("/*") {
                self.rest = inside.split_once("*/").ok_or("this comment has no end")?.1;
            } else {
                return Ok(());
            }
        }
    }

    fn take_while(&mut self, accepts: impl Fn(char) -> bool) -> &'a str {
        let end = self.rest.find(|ch| !accepts(ch)).unwrap_or(self.rest.len());
        let taken;
        (taken, self.rest) = self.rest.split_at(end);
        taken
    }

    /// Skips white space and comments, then consumes `token` if it comes next.
    fn take(&mut self, token: &str) -> ParseResult<bool> {
        self.skip_blanks()?;
        Ok(self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some())
    }

    fn word(&mut self) -> &'a str {
        self.take_while(|ch| ch.is_alphanumeric() || "_-.+".contains(ch))
    }

    fn body(&mut self, has_braces: bool, depth: usize) -> ParseResult<Fields> {
        let mut body = Fields::new();
        loop {
            self.skip_blanks()?;
            if self.rest.is_empty() {
                return if has_braces { Err("a `}` is missing") } else { Ok(body) };
            }
            if has_braces && self.take("}")? {
                return Ok(body);
            }
            body.extend(self.setting(depth + 1)?);
            self.take(",")?;
        }
    }

    /// Parses `key = value` or `key "label" { … }`. Returns `None` for JSON's `null`.
    fn setting(&mut self, depth: usize) -> ParseResult<Option<(String, CliValue)>> {
        let is_quoted = self.take("\"")?;
        let key = if is_quoted { self.string()? } else { self.word().to_owned() };
        if key.is_empty() && !is_quoted {
            return Err("expected a name, `=` or `{`");
        }
        let node = if self.take(if self.is_json { ":" } else { "=" })? || self.rest.starts_with('{')
        {
            self.value(depth)?
        } else if depth < MAX_NESTING_DEPTH {
            Some(CliValue::Block(self.setting(depth + 1)?.into_iter().collect()))
        } else {
            return Err("this has too many labels");
        };
        Ok(node.map(|node| (key, node)))
    }

    fn value(&mut self, depth: usize) -> ParseResult<Option<CliValue>> {
        Ok(Some(if depth >= MAX_NESTING_DEPTH {
            return Err("this is nested too deeply");
        } else if self.take("{")? {
            CliValue::Block(self.body(true, depth)?)
        } else if self.take("[")? {
            let mut items = Vec::new();
            while !self.take("]")? {
                if !self.take(",")? {
                    items.extend(self.value(depth + 1)?);
                }
            }
            CliValue::List(items)
        } else if self.take("\"")? {
            CliValue::Plain(self.string()?.into())
        } else if self.take("<<")? {
            CliValue::Plain(self.heredoc()?.into())
        } else {
            CliValue::Plain(match self.word() {
                "null" if self.is_json => return Ok(None),
                word @ ("true" | "false") => (word == "true").into(),
                word => number(word).ok_or("expected a value; text needs double quotes")?,
            })
        }))
    }

    /// Reads from after the opening quote.
    fn string(&mut self) -> ParseResult<String> {
        let mut chars = self.rest.chars();
        let mut text = String::new();
        let mut braces = 0_usize;
        // Escapes collect as UTF-16 units, since JSON writes some characters as a surrogate pair.
        let mut units = Vec::new();
        loop {
            let ch = chars.next().filter(|ch| *ch != '\n' || braces > 0);
            let ch = ch.ok_or("this text has no closing quote")?;
            if ch == '\\' && braces == 0 {
                let escaped = escape(&mut chars).ok_or("a backslash must be written twice")?;
                match char::from_u32(escaped) {
                    Some(ch) => units.extend_from_slice(ch.encode_utf16(&mut [0; 2])),
                    None => units.extend(u16::try_from(escaped)),
                }
                continue;
            }
            text += &String::from_utf16_lossy(&std::mem::take(&mut units));
            // Within `${…}` a quote ends nothing, and a backslash escapes nothing.
            match ch {
                '"' if braces == 0 => break,
                '{' if braces > 0 || (!self.is_json && text.ends_with('$')) => braces += 1,
                '}' => braces = braces.saturating_sub(1),
                _ => {}
            }
            text.push(ch);
        }
        self.rest = chars.as_str();
        Ok(text)
    }

    /// Reads from after the `<<`.
    fn heredoc(&mut self) -> ParseResult<String> {
        let (opening, rest) = self.rest.split_once('\n').ok_or("this text has no end")?;
        let is_end = |line: &str| line.trim() == opening.trim_start_matches('-');
        let mut lines = rest.split_inclusive('\n');
        let inside: Vec<&str> = lines.clone().take_while(|line| !is_end(line)).collect();
        let last = lines.nth(inside.len()).ok_or("this text has no end")?;
        self.rest = rest.get(inside.concat().len() + last.len()..).unwrap_or_default();
        let indent = last.strip_suffix(last.trim_start()).filter(|_| opening.starts_with('-'));
        let unindented = |line: &&'a str| line.strip_prefix(indent.unwrap_or("")).unwrap_or(line);
        Ok(inside.iter().map(unindented).collect())
    }
}

/// Reads from after the backslash.
fn escape(chars: &mut std::str::Chars<'_>) -> Option<u32> {
    let kind = chars.next()?;
    let mut digits = |start, count, base| {
        (0..count).try_fold(start, |sum: u32, _| Some(sum * base + chars.next()?.to_digit(base)?))
    };
    match kind {
        'x' => digits(0, 2, 16),
        'u' => digits(0, 4, 16),
        'U' => digits(0, 8, 16),
        '0'..='7' => digits(kind.to_digit(8)?, 2, 8),
        '"' | '\\' | '/' => Some(kind.into()),
        // These escapes stand for the consecutive control codes 7 to 13.
        _ => "abtnvfr".find(kind).map(|position| 7 + position as u32),
    }
}

/// No setting takes a fraction, so one is kept as text.
fn number(word: &str) -> Option<Value> {
    let whole = match word.strip_prefix("0x").or(word.strip_prefix("0X")) {
        Some(digits) => i64::from_str_radix(digits, 16),
        None => i64::from_str_radix(word, if word.starts_with('0') { 8 } else { 10 }),
    };
    let is_fraction = || word.parse::<f64>().is_ok_and(f64::is_finite);
    whole.ok().map(Value::from).or_else(|| is_fraction().then(|| word.into()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(source: &str) -> Result<Value, String> {
        parse(source, &mut Vec::new()).map(|body| CliValue::Block(body).to_json())
    }

    #[test]
    fn every_form_of_a_block_reads_alike() {
        for source in [
            "host \"a.test\" {\n  services = {\n    \"b.v1\" = \"/c/\"\n  }\n}\n",
            "host a.test { services { b.v1 = \"/c/\", } }, # the end",
            "\"host\" = { /* } */ \"a.test\" services { b.v1 = \"\\x2f\\143\\u002F\" } }",
            r#" {"host": {"a.test": {"services": {"b.v1": "\/c\/", "d": null}}}}"#,
        ] {
            let expected = json!({"host": {"a.test": {"services": {"b.v1": "/c/"}}}});
            assert_eq!(read(source), Ok(expected), "{source}");
        }
    }

    #[test]
    fn values_read_as_in_the_cli() {
        for (source, expected) in [
            (r#"a = "${f("\d")}\t""#, json!("${f(\"\\d\")}\t")),
            (r#"{"a": "${\ud83e\udd80"}"#, json!("${🦀")),
            ("a = [1, 0x10, 010, true,]", json!([1, 16, 8, true])),
            ("a = <<-END\n  b\n   c\n  END\n", json!("b\n c\n")),
        ] {
            assert_eq!(read(source).unwrap()["a"], expected, "{source}");
        }
    }

    #[test]
    fn an_error_gives_only_the_line_number() {
        let deep = format!("a = {}", "[".repeat(100_000));
        let labelled = "a ".repeat(100_000);
        let short = ["a = ***", "a = secret", "a = \"secret", "a {", "}", "/* a", "a =", "a"];
        for mistake in short.into_iter().chain([deep.as_str(), labelled.as_str()]) {
            let problem = read(&format!("b = 1\n{mistake}")).unwrap_err();
            assert!(problem.starts_with("line 2: ") && !problem.contains("secret"), "{problem}");
        }
    }
}

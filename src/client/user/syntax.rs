//! The syntax of a CLI configuration: HCL 1, or JSON.
//!
//! HCL 1 is not the language of projects. It has no expressions, and it allows quoted keys, commas
//! between settings and several settings on a line, so the parser for projects cannot read it.

use serde_json::Value;

const DEEPEST: usize = 32;

/// Settings in their order. A name may come more than once.
pub type Body = Vec<(String, Node)>;

#[derive(Clone, PartialEq)]
pub enum Node {
    /// A string, a whole number or a boolean.
    Plain(Value),
    List(Vec<Node>),
    /// Labels nest, so `a "b" {}` reads like `a = { b = {} }`.
    Block(Body),
}

impl Node {
    pub fn text(&self) -> Option<&str> {
        match self {
            Node::Plain(value) => value.as_str(),
            _ => None,
        }
    }

    /// The strings in a list.
    pub fn texts(&self) -> Vec<String> {
        match self {
            Node::List(items) => items.iter().filter_map(Node::text).map(str::to_owned).collect(),
            _ => Vec::new(),
        }
    }

    /// The settings in a block, or in a list of blocks, which is how JSON repeats one.
    pub fn body(&self) -> Option<Body> {
        match self {
            Node::Plain(_) => None,
            Node::Block(body) => Some(body.clone()),
            Node::List(items) => {
                Some(items.iter().map(Node::body).collect::<Option<Vec<_>>>()?.concat())
            }
        }
    }

    pub fn to_json(&self) -> Value {
        match self {
            Node::Plain(value) => value.clone(),
            Node::List(items) => items.iter().map(Node::to_json).collect(),
            Node::Block(body) => body.iter().map(|(key, node)| (key, node.to_json())).collect(),
        }
    }
}

/// The last setting of this name, in any letter case.
pub fn field<'a>(body: &'a Body, name: &str) -> Option<&'a Node> {
    body.iter().rfind(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, node)| node)
}

pub struct File {
    pub body: Body,
    /// Those that end with their line.
    pub comments: Vec<String>,
}

/// An error names the line but does not quote it, because it may hold a token.
pub fn parse(source: &str) -> Result<File, String> {
    let is_json = source.trim_start().starts_with('{');
    let mut parser = Parser { rest: source, is_json, comments: Vec::new() };
    match parser.file() {
        Ok(body) => Ok(File { body, comments: parser.comments }),
        Err(problem) => {
            let read = source.strip_suffix(parser.rest).unwrap_or(source);
            Err(format!("line {}: {problem}", read.matches('\n').count() + 1))
        }
    }
}

type Parsed<T> = Result<T, &'static str>;

struct Parser<'a> {
    rest: &'a str,
    is_json: bool,
    comments: Vec<String>,
}

impl<'a> Parser<'a> {
    fn file(&mut self) -> Parsed<Body> {
        let has_braces = self.is_json && self.take("{")?;
        self.body(has_braces, 0)
    }

    fn skip_blanks(&mut self) -> Parsed<()> {
        loop {
            self.rest = self.rest.trim_start();
            if self.rest.starts_with('#') || self.rest.starts_with("//") {
                let comment = self.take_while(|letter| letter != '\n');
                self.comments.push(comment.to_owned());
            } else if let Some(inside) = self.rest.strip_prefix("/*") {
                self.rest = inside.split_once("*/").ok_or("this comment has no end")?.1;
            } else {
                return Ok(());
            }
        }
    }

    fn take_while(&mut self, fits: impl Fn(char) -> bool) -> &'a str {
        let end = self.rest.find(|letter| !fits(letter)).unwrap_or(self.rest.len());
        let taken;
        (taken, self.rest) = self.rest.split_at(end);
        taken
    }

    fn take(&mut self, mark: &str) -> Parsed<bool> {
        self.skip_blanks()?;
        Ok(self.rest.strip_prefix(mark).map(|rest| self.rest = rest).is_some())
    }

    fn word(&mut self) -> &'a str {
        self.take_while(|letter| letter.is_alphanumeric() || "_-.+".contains(letter))
    }

    fn body(&mut self, has_braces: bool, depth: usize) -> Parsed<Body> {
        let mut body = Body::new();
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

    /// Gives `None` for JSON's `null`.
    fn setting(&mut self, depth: usize) -> Parsed<Option<(String, Node)>> {
        let key = match self.take("\"")? {
            true => self.string()?,
            false => match self.word() {
                "" => return Err("expected a name, `=` or `{`"),
                word => word.to_owned(),
            },
        };
        let node = if self.take(if self.is_json { ":" } else { "=" })? || self.rest.starts_with('{')
        {
            self.value(depth)?
        } else if depth < DEEPEST {
            Some(Node::Block(self.setting(depth + 1)?.into_iter().collect()))
        } else {
            return Err("this has too many labels");
        };
        Ok(node.map(|node| (key, node)))
    }

    fn value(&mut self, depth: usize) -> Parsed<Option<Node>> {
        Ok(Some(if depth >= DEEPEST {
            return Err("this is nested too deeply");
        } else if self.take("{")? {
            Node::Block(self.body(true, depth)?)
        } else if self.take("[")? {
            let mut items = Vec::new();
            while !self.take("]")? {
                if !self.take(",")? {
                    items.extend(self.value(depth + 1)?);
                }
            }
            Node::List(items)
        } else if self.take("\"")? {
            Node::Plain(self.string()?.into())
        } else if self.take("<<")? {
            Node::Plain(self.heredoc()?.into())
        } else {
            Node::Plain(match self.word() {
                "null" if self.is_json => return Ok(None),
                word @ ("true" | "false") => (word == "true").into(),
                word => number(word).ok_or("expected a value; text needs double quotes")?,
            })
        }))
    }

    /// Reads from after the opening quote.
    fn string(&mut self) -> Parsed<String> {
        let (mut letters, mut text, mut braces) = (self.rest.chars(), String::new(), 0_usize);
        // UTF-16 units, since JSON writes a letter beyond them as two escapes.
        let mut units = Vec::new();
        loop {
            let letter = letters.next().filter(|letter| *letter != '\n' || braces > 0);
            let letter = letter.ok_or("this text has no closing quote")?;
            if letter == '\\' && braces == 0 {
                let escaped = escape(&mut letters).ok_or("a backslash must be written twice")?;
                match char::from_u32(escaped) {
                    Some(letter) => units.extend_from_slice(letter.encode_utf16(&mut [0; 2])),
                    None => units.extend(u16::try_from(escaped)),
                }
                continue;
            }
            text += &String::from_utf16_lossy(&std::mem::take(&mut units));
            // Within `${…}` a quote ends nothing, and a backslash escapes nothing.
            match letter {
                '"' if braces == 0 => break,
                '{' if braces > 0 || (!self.is_json && text.ends_with('$')) => braces += 1,
                '}' => braces = braces.saturating_sub(1),
                _ => {}
            }
            text.push(letter);
        }
        self.rest = letters.as_str();
        Ok(text)
    }

    /// Reads from after the `<<`.
    fn heredoc(&mut self) -> Parsed<String> {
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
fn escape(letters: &mut std::str::Chars<'_>) -> Option<u32> {
    let kind = letters.next()?;
    let mut digits = |start, count, base| {
        (0..count).try_fold(start, |sum: u32, _| Some(sum * base + letters.next()?.to_digit(base)?))
    };
    match kind {
        'x' => digits(0, 2, 16),
        'u' => digits(0, 4, 16),
        'U' => digits(0, 8, 16),
        '0'..='7' => digits(kind.to_digit(8)?, 2, 8),
        '"' | '\\' | '/' => Some(kind.into()),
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
        parse(source).map(|file| Node::Block(file.body).to_json())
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
    fn a_mistake_is_named_by_its_line_alone() {
        let deep = format!("a = {}", "[".repeat(100_000));
        let labelled = "a ".repeat(100_000);
        let short = ["a = ***", "a = secret", "a = \"secret", "a {", "}", "/* a", "a =", "a"];
        for mistake in short.into_iter().chain([deep.as_str(), labelled.as_str()]) {
            let problem = read(&format!("b = 1\n{mistake}")).unwrap_err();
            assert!(problem.starts_with("line 2: ") && !problem.contains("secret"), "{problem}");
        }
    }
}

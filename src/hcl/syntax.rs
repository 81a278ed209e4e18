//! Parses a file, in HCL's native syntax or in JSON, into blocks and attributes.

use std::rc::Rc;

pub use hcl::edit::expr::Expression;
use hcl::edit::expr::{Object, ObjectKey, TraversalOperator};
use hcl::edit::parser;
use hcl::edit::structure::{Body, Structure};
use hcl::edit::template::{Element, StringTemplate, Template};

use super::json::RawJson;
use crate::base::decode_text;

/// The parser and the evaluator limit their recursion, but still need more than a default stack.
const STACK_SIZE: usize = 256 << 20;
const MAX_REPEATED_KEYS: usize = 50;

/// Runs `work` on a new thread with a large stack, and blocks until it ends.
pub fn on_large_stack<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T, String> {
    std::thread::scope(|threads| {
        let thread = std::thread::Builder::new()
            .stack_size(STACK_SIZE)
            .spawn_scoped(threads, work)
            .map_err(|cause| format!("cannot start a thread to read HCL: {cause}"))?;
        thread.join().map_err(|_| "the HCL parser failed".to_owned())
    })
}

/// A block such as `kind "label" "second_label" { … }`, or a whole file, whose `kind` is empty.
#[derive(Clone, Default)]
pub struct Block {
    pub kind: String,
    /// A label that the block lacks is empty.
    pub label: String,
    pub second_label: String,
    pub attributes: Vec<(String, Rc<Expression>)>,
    pub blocks: Vec<Block>,
}

/// Tells blocks from attributes, which look alike in JSON. Given a block's kind and a key in that
/// block, it returns how many labels the nested block takes, or `None` for an attribute.
pub type Schema = fn(&str, &str) -> Option<usize>;

impl Block {
    pub fn attribute(&self, name: &str) -> Option<&Expression> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, expression)| &**expression)
    }

    pub fn blocks_of<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a Block> {
        self.blocks.iter().filter(move |block| block.kind == kind)
    }

    fn empty(kind: &str, labels: &[&str]) -> Block {
        let label = |position| labels.get(position).map_or("", |label: &&str| label).to_owned();
        Block { kind: kind.into(), label: label(0), second_label: label(1), ..Block::default() }
    }

    fn from_body(kind: &str, labels: &[&str], body: Body) -> Block {
        let mut block = Block::empty(kind, labels);
        for structure in body {
            match structure {
                Structure::Attribute(attribute) => {
                    block.attributes.push((attribute.key.as_str().into(), attribute.value.into()));
                }
                Structure::Block(inner) => {
                    let labels = Vec::from_iter(inner.labels.iter().map(|label| label.as_str()));
                    block.blocks.push(Block::from_body(inner.ident.as_str(), &labels, inner.body));
                }
            }
        }
        block
    }

    fn from_json(kind: &str, labels: &[&str], body: &RawJson, schema: Schema) -> Block {
        let mut block = Block::empty(kind, labels);
        for (key, member) in members(body) {
            let Some(label_count) = schema(kind, key) else {
                block.attributes.push((key.to_owned(), expression_of(member).into()));
                continue;
            };
            let mut bodies = vec![(Vec::new(), member)];
            // Terragrunt's `include` may omit its label, and then holds its settings directly.
            let has_labels = !members(member).any(|(_, inner)| matches!(inner, RawJson::String(_)));
            for _ in (0..label_count).filter(|_| has_labels) {
                for (labels, outer) in std::mem::take(&mut bodies) {
                    for (label, inner) in members(outer) {
                        bodies.push(([&labels[..], &[label]].concat(), inner));
                    }
                }
            }
            for (labels, body) in bodies {
                let blocks = objects(body).map(|body| Block::from_json(key, &labels, body, schema));
                block.blocks.extend(blocks);
            }
        }
        block
    }
}

/// In JSON every level of a block may be an object, a list of them, or null for none.
fn objects(level: &RawJson) -> impl Iterator<Item = &RawJson> {
    match level {
        RawJson::Null => [].iter(),
        RawJson::Array(items) => items.iter(),
        object => std::slice::from_ref(object).iter(),
    }
}

fn members(level: &RawJson) -> impl Iterator<Item = (&str, &RawJson)> {
    let members = objects(level).flat_map(|object| match object {
        RawJson::Object(members) => &members[..],
        _ => &[],
    });
    members.map(|(key, member)| (key.as_str(), member)).filter(|(key, _)| *key != "//")
}

fn expression_of(json: &RawJson) -> Expression {
    let is_template = |text: &str| text.contains("${") || text.contains("%{");
    let string = |text: &str| match is_template(text).then(|| parse_template(text)) {
        Some(Ok(template)) => StringTemplate::from(template).into(),
        _ => Expression::from(text),
    };
    match json {
        RawJson::Null => Expression::null(),
        RawJson::Bool(flag) => (*flag).into(),
        RawJson::Number(number) => Expression::from(*number),
        RawJson::String(text) => string(text),
        RawJson::Array(members) => members.iter().map(expression_of).collect(),
        RawJson::Object(members) => (members.iter())
            .map(|(key, member)| (ObjectKey::from(string(key)), expression_of(member)))
            .collect::<Object>()
            .into(),
    }
}

/// Parses a file in any encoding, as JSON if `name` ends in `.json`.
pub fn parse_file(name: &str, bytes: &[u8], schema: Schema) -> Result<Block, String> {
    // Only names and versions are read, so a comment in some legacy code page does no harm.
    let source = decode_text(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
    if !name.to_ascii_lowercase().ends_with(".json") {
        return parse_body(&source).map(|body| Block::from_body("", &[], body));
    }
    let document = serde_json::from_str(&source).map_err(|cause| cause.to_string())?;
    Ok(Block::from_json("", &[], &document, schema))
}

pub fn parse_body(source: &str) -> Result<Body, String> {
    let mut source = source.replace("\r\n", "\n") + "\n";
    let mut repairs = 0..MAX_REPEATED_KEYS;
    loop {
        let error = match parser::parse_body(&source) {
            Ok(body) => return Ok(body),
            Err(error) => error,
        };
        let may_repair =
            error.message().contains("redefined object key") && repairs.next().is_some();
        let repaired = parenthesize_key(&source, error.location().offset()).filter(|_| may_repair);
        source = repaired.ok_or_else(|| describe(&error))?;
    }
}

/// Rewrites the key at `offset` from `a` to `("a")`. Terraform allows a repeated key in an object
/// and this parser does not, but the parser does not see the rewritten key as a repeat.
fn parenthesize_key(source: &str, offset: usize) -> Option<String> {
    let (before, rest) = source.split_at_checked(offset)?;
    let mut is_quoted = false;
    let (key, after) = rest.split_at(rest.find(|character| {
        is_quoted ^= character == '"';
        !is_quoted && matches!(character, '=' | ':')
    })?);
    let quote = if key.starts_with(['"', '(']) { "" } else { "\"" };
    Some(format!("{before}({quote}{}{quote}) {after}", key.trim()))
}

pub fn parse_expression(source: &str) -> Option<Expression> {
    parser::parse_expr(source.trim()).ok()
}

/// The names in a reference such as `module.net["a"].aws_vpc.main`, without its keys. JSON and old
/// files put a reference in quotes.
pub fn names_in_reference(expression: &Expression) -> Vec<String> {
    let in_text =
        |text: &str| parse_expression(text).as_ref().map(names_in_reference).unwrap_or_default();
    match expression {
        Expression::Variable(name) => vec![name.as_str().to_owned()],
        Expression::Parenthesis(inner) => names_in_reference(inner.inner()),
        Expression::Traversal(traversal) => {
            let after = traversal.operators.iter().filter_map(|operator| match operator.value() {
                TraversalOperator::GetAttr(name) => Some(name.as_str().to_owned()),
                _ => None,
            });
            names_in_reference(&traversal.expr).into_iter().chain(after).collect()
        }
        Expression::String(text) => in_text(text),
        Expression::StringTemplate(template) => match template.as_single_element() {
            Some(Element::Interpolation(whole)) => names_in_reference(&whole.expr),
            // An interpolation can only be inside an index key, so it is left out.
            _ => {
                let literals = template.iter().filter_map(Element::as_literal);
                in_text(&literals.map(|literal| literal.as_str()).collect::<String>())
            }
        },
        _ => Vec::new(),
    }
}

pub fn parse_template(source: &str) -> Result<Template, String> {
    parser::parse_template(source).map_err(|error| describe(&error))
}

/// The parser's full message quotes the line, which may hold a token.
fn describe(error: &parser::Error) -> String {
    format!("line {}: {}", error.location().line(), error.message())
}

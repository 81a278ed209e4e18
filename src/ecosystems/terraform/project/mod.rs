//! What a Terraform configuration will ask a registry for, read from its files.

mod lock_file;
mod module;
mod needs;

use hcl::{Block, Body, Expression};
use serde_json::Value;

pub use lock_file::{Locked, parse_lock_file};
pub use needs::Needs;

pub const LOCK_FILE: &str = ".terraform.lock.hcl";
const ENDINGS: [&str; 4] = [".tf", ".tf.json", ".tofu", ".tofu.json"];

/// The HCL parser recurses, so deep nesting could overflow its stack. Deeper files are refused
/// before parsing, and the parser runs on a thread with a large stack.
const DEEPEST_NESTING: usize = 200;
const PARSER_STACK: usize = 256 << 20;

pub fn is_configuration(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path).to_ascii_lowercase();
    !name.starts_with(['.', '#']) && ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// Blocks.
pub fn parse_hcl(source: &str) -> Result<Body, String> {
    let source = source.replace("\r\n", "\n") + "\n";
    let depths = source.bytes().scan(0_usize, |depth, byte| {
        *depth = if b"([{".contains(&byte) {
            *depth + 1
        } else {
            depth.saturating_sub(b")]}".contains(&byte).into())
        };
        Some(*depth)
    });
    if depths.max().is_some_and(|deepest| deepest > DEEPEST_NESTING) {
        return Err(format!("it nests more than {DEEPEST_NESTING} deep"));
    }
    let parse = move || match hcl::edit::parser::parse_body(&source) {
        Ok(body) => Ok(Body::from(body)),
        // The parser's full message quotes the line, which in a CLI configuration may hold a token.
        Err(error) => Err(format!("line {}: {}", error.location().line(), error.message())),
    };
    let parser = std::thread::Builder::new()
        .stack_size(PARSER_STACK)
        .spawn(parse)
        .map_err(|cause| cause.to_string())?;
    parser.join().unwrap_or_else(|_| Err("the HCL parser failed on it".to_owned()))
}

fn attribute<'a>(body: &'a Body, name: &str) -> Option<&'a Expression> {
    body.attributes().find(|attribute| attribute.key() == name).map(|attribute| attribute.expr())
}

/// A literal as JSON. Anything computed becomes the text `${…}`.
pub fn literal(expression: &Expression) -> Value {
    serde_json::to_value(hcl::Value::from(expression.clone())).unwrap_or_default()
}

fn label(block: &Block) -> &str {
    block.labels().first().map_or("", |label| label.as_str())
}

//! Writes blocks in HCL's own syntax, or in any of the forms that JSON allows.

use fastrand::Rng;
use serde_json::{Value, json};

#[derive(Clone)]
pub struct Block {
    kind: &'static str,
    labels: Vec<String>,
    /// Each has its name, its text in HCL, and its value in JSON.
    attributes: Vec<(String, String, Value)>,
    blocks: Vec<Block>,
}

impl Block {
    pub fn new(kind: &'static str, labels: &[&str]) -> Block {
        let labels = labels.iter().map(|label| label.to_string()).collect();
        Block { kind, labels, attributes: Vec::new(), blocks: Vec::new() }
    }

    /// A literal, which HCL writes as JSON does.
    pub fn set(mut self, name: &str, value: impl Into<Value>) -> Block {
        let value = value.into();
        self.attributes.push((name.to_owned(), value.to_string(), value));
        self
    }

    pub fn maybe(self, name: &str, value: Option<String>) -> Block {
        value.into_iter().fold(self, |block, value| block.set(name, value))
    }

    /// A reference or a type, which is never evaluated.
    pub fn refer(mut self, name: &str, reference: &str) -> Block {
        self.attributes.push((name.to_owned(), reference.to_owned(), json!(reference)));
        self
    }

    pub fn compute(mut self, name: &str, expression: &str) -> Block {
        self.attributes.push((
            name.to_owned(),
            expression.to_owned(),
            json!(format!("${{{expression}}}")),
        ));
        self
    }

    pub fn with(mut self, inner: Block) -> Block {
        self.blocks.push(inner);
        self
    }

    fn in_hcl(&self) -> String {
        let labels: String = self.labels.iter().map(|label| format!(" \"{label}\"")).collect();
        let attributes =
            self.attributes.iter().map(|(name, text, _)| format!("  {name} = {text}\n"));
        let body: String = attributes.chain(self.blocks.iter().map(Block::in_hcl)).collect();
        format!("{}{labels} {{\n{body}}}\n", self.kind)
    }

    /// Blocks of one kind repeat their key, which JSON libraries tend to lose.
    fn body_in_json(&self, random: &mut Rng) -> String {
        let mut members: Vec<String> =
            self.attributes.iter().map(|(name, _, value)| format!("\"{name}\": {value}")).collect();
        if random.u8(..4) == 0 {
            members.push("\"//\": \"a comment\"".to_owned());
        }
        for block in &self.blocks {
            let keys = block.labels.iter().rev().map(String::as_str).chain([block.kind]);
            let mut text = block.body_in_json(random);
            for (depth, key) in keys.enumerate() {
                let object = if depth == 0 { text } else { format!("{{{text}}}") };
                let level = if random.u8(..3) == 0 { format!("[{object}]") } else { object };
                text = format!("\"{key}\": {level}");
            }
            members.push(text);
        }
        format!("{{{}}}", members.join(",\n"))
    }
}

/// The text of a file, in JSON if its name says so.
pub fn file(name: &str, blocks: Vec<Block>, random: &mut Rng) -> String {
    let text = match name.ends_with(".json") {
        true => Block { blocks, ..Block::new("", &[]) }.body_in_json(random),
        false => blocks.iter().map(Block::in_hcl).collect(),
    };
    if random.u8(..8) == 0 { text.replace('\n', "\r\n") } else { text }
}

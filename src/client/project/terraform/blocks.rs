//! Parses a configuration file, block by block if it does not parse as a whole.

use super::problems::{Problems, find_placeholder};
use super::vfs::VfsPath;
use crate::base::decode_text;
use crate::hcl::{Block, parse_file};

/// Returns how many labels the block `key` takes inside a `parent` block (`""` at the top level),
/// or `None` for an attribute. The JSON syntax needs this because it writes both alike.
fn schema(parent: &str, key: &str) -> Option<usize> {
    match (parent, key) {
        ("", "terraform" | "locals" | "import" | "language" | "required_providers" | "removed")
        | ("terraform", "required_providers" | "cloud" | "encryption")
        | ("resource" | "data" | "ephemeral" | "module", "lifecycle")
        | ("run", "module" | "variables") => Some(0),
        ("", "module" | "provider" | "variable" | "check" | "run" | "component" | "stack")
        | ("terraform", "backend" | "state_store") => Some(1),
        ("" | "check", "resource" | "data" | "ephemeral" | "action") => Some(2),
        _ => None,
    }
}

/// The blocks of a configuration or test file. A failure to read or parse goes to `problems`.
pub fn blocks_in(file: &VfsPath, problems: &mut Problems) -> Vec<Block> {
    let Some(bytes) = problems.record(file.read()).flatten() else { return Vec::new() };
    let source = || decode_text(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes));
    let parsed = parse_file(&file.name(), &bytes, schema)
        .or_else(|problem| parse_by_block(&source()).ok_or(problem));
    match parsed {
        Ok(parsed) => return parsed.blocks,
        Err(_) if let Some(cause) = find_placeholder(&source()) => {
            problems.cannot_evaluate(&file.to_string(), "contents", &cause);
        }
        Err(problem) => problems.mistakes.push(format!("cannot parse {file}: {problem}")),
    }
    Vec::new()
}

/// The fallback for a file that fails to parse: this parser is stricter than Terraform's in places,
/// and a generated file may be only partly rendered. Parses a formatted file's top-level blocks one
/// by one, and reduces a block that still fails to the lines that name packages.
fn parse_by_block(source: &str) -> Option<Block> {
    let count = |matches: fn(&str) -> bool| source.lines().filter(|line| matches(line)).count();
    // Give up on an unclosed block, which would swallow the next, and on a merge conflict.
    let opened =
        count(|line| line.starts_with(char::is_alphabetic) && line.trim_end().ends_with('{'));
    if opened > count(|line| line.starts_with('}')) || count(|line| line.starts_with("<<<<<<<")) > 0
    {
        return None;
    }
    let mut blocks = Vec::new();
    let mut lines = source.lines();
    let mut has_multiline_block = false;
    while let Some(first) = lines.find(|line| line.starts_with(char::is_alphabetic)) {
        let is_open = first.trim_end().ends_with('{');
        let mut inner = Vec::new();
        if is_open {
            inner.extend(lines.by_ref().take_while(|line| !line.starts_with('}')));
        }
        let closing_brace = if is_open { "}" } else { "" };
        let parse = |lines: &[&str]| {
            let text = format!("{first}\n{}\n{closing_brace}", lines.join("\n"));
            parse_file("", text.as_bytes(), schema).ok()
        };
        // In a formatted file, two spaces of indentation mark the block's own attributes.
        let is_needed = |line: &&str| {
            let key = line.split_once('=').and_then(|(key, _)| key.trim_end().strip_prefix("  "));
            matches!(key, Some("source" | "version" | "provider" | "alias"))
        };
        let essential: Vec<&str> = inner.iter().copied().filter(is_needed).collect();
        // These kinds name packages in nested blocks, which `essential` would lose.
        let must_be_whole =
            ["terraform", "check", "run"].iter().any(|kind| first.starts_with(kind));
        let parsed = parse(&inner).or_else(|| parse(&essential).filter(|_| !must_be_whole))?;
        blocks.extend(parsed.blocks);
        has_multiline_block |= is_open;
    }
    has_multiline_block.then(|| Block { blocks, ..Block::default() })
}

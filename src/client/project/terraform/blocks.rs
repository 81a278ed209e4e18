//! Parses a configuration file, and falls back on its parts if it does not parse as a whole.

use super::place::Place;
use super::problems::{Problems, gap_in_draft};
use crate::base::text;
use crate::hcl::{Block, parse_file};

fn schema(kind: &str, key: &str) -> Option<usize> {
    match (kind, key) {
        ("", "terraform" | "locals" | "import" | "language")
        | ("terraform", "required_providers" | "cloud" | "encryption")
        | ("resource" | "data" | "ephemeral" | "module", "lifecycle")
        | ("run", "module" | "variables") => Some(0),
        ("", "module" | "provider" | "variable" | "check" | "run")
        | ("terraform", "backend" | "state_store") => Some(1),
        ("" | "check", "resource" | "data" | "ephemeral" | "action") => Some(2),
        _ => None,
    }
}

/// The blocks of a configuration or test file. If it gives none, `problems` says why.
pub fn blocks_in(file: &Place, problems: &mut Problems) -> Vec<Block> {
    let Some(bytes) = problems.note(file.read()).flatten() else { return Vec::new() };
    let source = || text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes));
    let parsed = parse_file(&file.name(), &bytes, schema)
        .or_else(|problem| needed_blocks(&source()).ok_or(problem));
    match parsed {
        Ok(parsed) => return parsed.blocks,
        Err(_) if let Some(gap) = gap_in_draft(&source()) => {
            problems.cannot_evaluate(&file.to_string(), "contents", &gap);
        }
        Err(problem) => problems.mistakes.push(format!("cannot parse {file}: {problem}")),
    }
    Vec::new()
}

/// The fallback for a file that fails to parse: this parser is stricter than Terraform's in places,
/// and a generated file may be only a draft. It parses a formatted file's top-level blocks one by one,
/// and reduces a block that still fails to the lines that name packages.
fn needed_blocks(source: &str) -> Option<Block> {
    let count = |fits: fn(&str) -> bool| source.lines().filter(|line| fits(line)).count();
    // A block that lacks its end would swallow the next, and a merge conflict has two sides.
    let opened =
        count(|line| line.starts_with(char::is_alphabetic) && line.trim_end().ends_with('{'));
    if opened > count(|line| line.starts_with('}')) || count(|line| line.starts_with("<<<<<<<")) > 0
    {
        return None;
    }
    let (mut blocks, mut lines, mut has_block) = (Vec::new(), source.lines(), false);
    while let Some(first) = lines.next() {
        if !first.starts_with(char::is_alphabetic) {
            continue;
        }
        let is_open = first.trim_end().ends_with('{');
        let mut inner = Vec::new();
        if is_open {
            inner.extend(lines.by_ref().take_while(|line| !line.starts_with('}')));
        }
        let with = |lines: &[&str]| {
            let block =
                format!("{first}\n{}\n{}", lines.join("\n"), if is_open { "}" } else { "" });
            parse_file("", block.as_bytes(), schema).ok()
        };
        let is_needed = |line: &&str| {
            line.strip_prefix("  ").and_then(|line| line.split_once('=')).is_some_and(|(key, _)| {
                ["source", "version", "provider", "alias"].contains(&key.trim_end())
            })
        };
        let own_lines: Vec<&str> = inner.iter().copied().filter(is_needed).collect();
        let must_be_whole =
            ["terraform", "check", "run"].iter().any(|kind| first.starts_with(kind));
        blocks.extend(with(&inner).or_else(|| with(&own_lines).filter(|_| !must_be_whole))?.blocks);
        has_block |= is_open;
    }
    has_block.then(|| Block { blocks, ..Block::default() })
}

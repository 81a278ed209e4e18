//! Versions as registries spell them, and the constraints of Terraform and Bluelink.
//!
//! `^` always means "same major version", even for `^0.2`. Cargo's `^0.2` stops before 0.3, so a
//! Cargo range must be translated before it is parsed here.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use semver::{BuildMetadata, Prerelease, Version};

const MAX_VERSION_LEN: usize = 200;

/// Reads SemVer, also with a leading `v`, missing parts (`1.0`) or leading zeros.
pub fn parse(text: &str) -> Option<Version> {
    let parsed = LooseVersion::parse(text).filter(|parsed| parsed.count <= 3)?;
    let [major, minor, patch] = [0, 1, 2].map(|index| parsed.number(index));
    Some(Version { major, minor, patch, pre: parsed.precedence.pre, build: parsed.build })
}

/// The parts of a version that determine its order: all but the build metadata.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Precedence {
    /// Without the zeros at the end, so that `1.2` and `1.2.0.0` are equal.
    numbers: Vec<u64>,
    pre: Prerelease,
}

/// A version with any count of numbers, such as a module's `1.2.3.4`.
#[derive(Clone, Debug)]
struct LooseVersion {
    precedence: Precedence,
    build: BuildMetadata,
    /// How many numbers were written.
    count: usize,
}

impl LooseVersion {
    fn parse(text: &str) -> Option<LooseVersion> {
        if text.len() > MAX_VERSION_LEN {
            return None;
        }
        let text = text.strip_prefix(['v', 'V']).unwrap_or(text);
        let (numbers, suffix) = text.split_at(text.find(['-', '+']).unwrap_or(text.len()));
        let mut numbers: Vec<u64> =
            numbers.split('.').map(|part| part.parse().ok()).collect::<Option<_>>()?;
        let count = numbers.len();
        while numbers.pop_if(|last| *last == 0).is_some() {}
        let (pre, build) = suffix.split_once('+').map_or((suffix, None), |(a, b)| (a, Some(b)));
        let pre = pre.strip_prefix('-').map_or(Some(Prerelease::EMPTY), prerelease)?;
        let build = match build {
            Some(build) => build.parse().ok().filter(|_| !build.is_empty())?,
            None => BuildMetadata::EMPTY,
        };
        Some(LooseVersion { precedence: Precedence { numbers, pre }, build, count })
    }

    fn number(&self, index: usize) -> u64 {
        self.precedence.numbers.get(index).copied().unwrap_or(0)
    }
}

/// Whether `text` is a valid version that is not a prerelease.
pub fn is_stable(text: &str) -> bool {
    LooseVersion::parse(text).is_some_and(|version| version.precedence.pre.is_empty())
}

/// Parses a prerelease. Registries allow `rc.01`, which SemVer does not, so it is read as `rc.1`.
fn prerelease(text: &str) -> Option<Prerelease> {
    let parts = text.split('.').map(|part| match part.trim_start_matches('0') {
        _ if !part.bytes().all(|byte| byte.is_ascii_digit()) => part,
        "" if !part.is_empty() => "0",
        digits => digits,
    });
    parts.collect::<Vec<_>>().join(".").parse().ok().filter(|_| !text.is_empty())
}

/// The spelling that clients put in requests: three numbers, no `v`, the suffix untouched.
pub fn canonical(text: &str) -> Option<String> {
    parse(text).and_then(|_| normalize(text))
}

/// Like [`canonical`], for clients that also take more than three numbers, and a prerelease
/// without its dash, as in `1.0beta`.
pub fn canonical_loose(text: &str) -> Option<String> {
    let bare = text.strip_prefix(['v', 'V']).unwrap_or(text);
    match bare.find(|c: char| !c.is_ascii_digit() && c != '.').map(|end| bare.split_at(end)) {
        Some((numbers, suffix)) if suffix.starts_with(|c: char| c.is_ascii_alphabetic()) => {
            normalize(&format!("{numbers}-{suffix}"))
        }
        _ => normalize(text),
    }
}

/// Drops a leading `v` and leading zeros, and pads to three numbers: `v1.02-rc` is `1.2.0-rc`.
fn normalize(text: &str) -> Option<String> {
    let version = LooseVersion::parse(text)?;
    let numbers = (0..version.count.max(3)).map(|index| version.number(index).to_string());
    let suffix = text.find(['-', '+']).and_then(|start| text.get(start..)).unwrap_or_default();
    Some(numbers.collect::<Vec<_>>().join(".") + suffix)
}

/// Sorts by precedence; build metadata and spelling only break ties.
pub fn sort_key(text: &str) -> (Option<(Precedence, BuildMetadata)>, String) {
    (LooseVersion::parse(text).map(|version| (version.precedence, version.build)), text.to_owned())
}

/// Comma-separated comparisons that must all hold.
#[derive(Clone, Debug, Default)]
pub struct Constraint {
    text: String,
    terms: Vec<Term>,
}

#[derive(Clone, Debug)]
struct Term {
    /// One of [`OPERATORS`], or `*` for a wildcard such as `1.2.*`.
    operator: &'static str,
    bound: LooseVersion,
}

const OPERATORS: [&str; 9] = ["~>", ">=", "<=", "!=", ">", "<", "=", "^", "~"];

impl Term {
    fn parse(text: &str) -> Option<Term> {
        let operator = OPERATORS.into_iter().find(|operator| text.starts_with(operator));
        let rest = text.get(operator.map_or(0, str::len)..)?.trim();
        if let Some(prefix) = rest.strip_suffix(".*").or_else(|| rest.strip_suffix(".x")) {
            let bound = LooseVersion::parse(prefix.trim_end_matches(".*"))?;
            return operator.is_none().then_some(Term { operator: "*", bound });
        }
        Some(Term { operator: operator.unwrap_or("="), bound: LooseVersion::parse(rest)? })
    }

    fn holds(&self, version: &LooseVersion) -> bool {
        let order = version.precedence.cmp(&self.bound.precedence);
        let shares_prefix = |parts: usize| {
            (0..parts).all(|index| version.number(index) == self.bound.number(index))
        };
        let equal = order == Ordering::Equal
            && (self.bound.build.is_empty() || self.bound.build == version.build);
        match self.operator {
            "=" => equal,
            "!=" => !equal,
            ">" => order.is_gt(),
            ">=" => order.is_ge(),
            "<" => order.is_lt(),
            "<=" => order.is_le(),
            "~>" => order.is_ge() && shares_prefix((self.bound.count - 1).max(1)),
            "^" => order.is_ge() && shares_prefix(1),
            "~" => order.is_ge() && shares_prefix(self.bound.count.min(2)),
            // The only operator left is the wildcard, `*`.
            _ => shares_prefix(self.bound.count),
        }
    }
}

impl Constraint {
    /// Whether the version lies in the range, prerelease or not. Policy rules use this test.
    pub fn covers(&self, version: &str) -> bool {
        self.is_any() || LooseVersion::parse(version).is_some_and(|version| self.holds(&version))
    }

    fn holds(&self, version: &LooseVersion) -> bool {
        self.terms.iter().all(|term| term.holds(version))
    }

    /// Like `covers`, but as a resolver does: a prerelease counts only if the constraint names one.
    pub fn selects(&self, version: &str) -> bool {
        let names_prerelease = self.terms.iter().any(|term| !term.bound.precedence.pre.is_empty());
        self.covers(version) && (names_prerelease || is_stable(version))
    }

    /// Whether any version satisfies the constraint. It is enough to try 0 and, for each bound, the
    /// bound itself, its lowest prerelease and a version just above it.
    pub fn is_satisfiable(&self) -> bool {
        let around = |bound: &LooseVersion| {
            let mut lowest = bound.clone();
            let mut above = bound.clone();
            lowest.precedence.pre = prerelease("0").unwrap_or_default();
            // Just above 1.2 lies 1.2.0.0.0.0.0.0.0.0.1, which is closer than any realistic bound.
            match bound.precedence.pre.as_str() {
                "" => above.precedence.numbers.extend([0; 8].into_iter().chain([1])),
                pre => above.precedence.pre = prerelease(&format!("{pre}.0")).unwrap_or_default(),
            }
            [bound.clone(), lowest, above]
        };
        let candidates = self.terms.iter().flat_map(|term| around(&term.bound));
        candidates.chain(LooseVersion::parse("0")).any(|version| self.holds(&version))
    }

    /// The canonical version, if the constraint is a single `=` comparison.
    pub fn exact(&self) -> Option<String> {
        match &self.terms[..] {
            [Term { operator: "=", .. }] => normalize(self.text.trim_start_matches(['=', ' '])),
            _ => None,
        }
    }

    pub fn is_any(&self) -> bool {
        self.terms.is_empty()
    }
}

impl FromStr for Constraint {
    type Err = String;

    fn from_str(text: &str) -> Result<Constraint, String> {
        let text = text.trim();
        if matches!(text, "*" | "latest") {
            return Ok(Constraint::default());
        }
        let terms: Option<Vec<Term>> =
            text.split(',').map(|term| Term::parse(term.trim())).collect();
        let terms = terms.ok_or_else(|| {
            format!("`{text}` is not a version or constraint; write one like `1.2.3`, `~> 1.2` or `>= 1.0, < 2.0`")
        })?;
        Ok(Constraint { text: text.to_owned(), terms })
    }
}

impl fmt::Display for Constraint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(if self.is_any() { "*" } else { &self.text })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn real_spellings_have_a_canonical_form() {
        for (spelling, expected) in [
            ("1.0", "1.0.0"),
            ("v5.18.1", "5.18.1"),
            ("0.4.0-RC1", "0.4.0-RC1"),
            ("0.25.35-pre+5515443", "0.25.35-pre+5515443"),
            ("2024.01.05", "2024.1.5"),
            ("1.2.3-dev.0012", "1.2.3-dev.0012"),
        ] {
            assert_eq!(canonical(spelling).as_deref(), Some(expected));
        }
        for bad in ["", "latest", "1.2.3.4", "1..2", "1.0.0-", "1.0.0+", "1.0.0-a/b", "../1"] {
            assert_eq!(canonical(bad), None, "{bad}");
        }
    }

    #[test]
    fn a_module_may_have_more_numbers_and_no_dash() {
        for (spelling, expected) in
            [("v1.02.3.4", "1.2.3.4"), ("1.2.3.0+a", "1.2.3.0+a"), ("1.0beta1", "1.0.0-beta1")]
        {
            assert_eq!(canonical_loose(spelling).as_deref(), Some(expected));
        }
        for bad in ["latest", "1.x", "vv1", "1.0b/a"] {
            assert_eq!(canonical_loose(bad), None, "{bad}");
        }
        let in_order = ["1.2.3-rc1", "1.2.3", "1.2.3.4-rc1", "1.2.3.4", "1.2.3.10", "1.2.4"];
        assert!(in_order.is_sorted_by_key(|version| sort_key(version)));
    }

    #[test]
    fn a_constraint_that_contradicts_itself_cannot_be_met() {
        let is_satisfiable = |text: &str| text.parse::<Constraint>().unwrap().is_satisfiable();
        for text in
            ["*", "1.2.3", "> 1, < 1.0.1", "< 1", "3.*, != 3.0.0", "> 1.0.0-rc, < 1", "1, 1.0.0+a"]
        {
            assert!(is_satisfiable(text), "{text}");
        }
        for text in ["5.1.0, 5.2.0", ">= 2, < 1", "> 1, <= 1", "1.*, 2.*", "~> 1.2, ^2", "1, != 1"]
        {
            assert!(!is_satisfiable(text), "{text}");
        }
    }

    #[test]
    fn constraints_select_as_their_tools_do() {
        for (constraint, inside, outside) in [
            ("~> 1.0", "1.9.0", "2.0.0"),
            ("~> 1.0.4", "1.0.9", "1.1.0"),
            (">= 1.0, < 2, != 1.5.0", "1.4.0", "1.5.0"),
            ("^0.2.0", "0.9.0", "1.0.0"),
            ("~2.4.0", "2.4.7", "2.5.0"),
            ("~> 1.2.3.4", "1.2.3.9", "1.2.4"),
            ("1.2.3", "1.2.3.0", "1.2.3.4"),
            ("3.*", "3.1.1", "4.0.0"),
            ("1.0", "1.0.0+build", "1.0.1"),
            (">= 1.0", "1.1.0", "1.2.0-rc1"),
            ("1.2.0-rc1", "1.2.0-rc1", "1.2.0"),
        ] {
            let parsed: Constraint = constraint.parse().unwrap();
            assert!(parsed.selects(inside), "{constraint} should select {inside}");
            assert!(!parsed.selects(outside), "{constraint} should skip {outside}");
        }
    }
}

//! Versions as registries spell them, and the constraints of Terraform, Bluelink and Cargo.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use semver::Version;

const LONGEST_VERSION: usize = 200;

/// Reads SemVer, also with a leading `v`, missing parts (`1.0`) or leading zeros.
pub fn parse(text: &str) -> Option<Version> {
    parse_counting(text).map(|(version, _)| version)
}

/// Also returns how many of the three numbers were written.
fn parse_counting(text: &str) -> Option<(Version, usize)> {
    if text.len() > LONGEST_VERSION {
        return None;
    }
    let text = text.strip_prefix(['v', 'V']).unwrap_or(text);
    let (numbers, suffix) = text.split_at(text.find(['-', '+']).unwrap_or(text.len()));
    let numbers: Vec<u64> =
        numbers.split('.').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let mut version = match numbers[..] {
        [major] => Version::new(major, 0, 0),
        [major, minor] => Version::new(major, minor, 0),
        [major, minor, patch] => Version::new(major, minor, patch),
        _ => return None,
    };
    let (pre, build) = suffix.split_once('+').map_or((suffix, None), |(a, b)| (a, Some(b)));
    if let Some(pre) = pre.strip_prefix('-') {
        version.pre = prerelease(pre)?;
    }
    if let Some(build) = build {
        version.build = build.parse().ok().filter(|_| !build.is_empty())?;
    }
    Some((version, numbers.len()))
}

/// Registries allow `rc.01`, which SemVer does not: it orders as `rc.1`.
fn prerelease(text: &str) -> Option<semver::Prerelease> {
    let parts = text.split('.').map(|part| match part.trim_start_matches('0') {
        _ if !part.bytes().all(|byte| byte.is_ascii_digit()) => part,
        "" if !part.is_empty() => "0",
        digits => digits,
    });
    parts.collect::<Vec<_>>().join(".").parse().ok().filter(|_| !text.is_empty())
}

/// The spelling that clients put in requests: three numbers, no `v`, the suffix untouched.
pub fn canonical(text: &str) -> Option<String> {
    let Version { major, minor, patch, .. } = parse(text)?;
    let suffix = text.find(['-', '+']).and_then(|start| text.get(start..)).unwrap_or_default();
    Some(format!("{major}.{minor}.{patch}{suffix}"))
}

/// Sorts by precedence; build metadata and spelling only break ties.
pub fn sort_key(text: &str) -> (Option<Version>, String) {
    (parse(text), text.to_owned())
}

/// Comma-separated comparisons that must all hold.
#[derive(Clone, Debug, Default)]
pub struct Constraint {
    text: String,
    terms: Vec<Term>,
}

#[derive(Clone, Debug)]
struct Term {
    operator: &'static str,
    bound: Version,
    written: usize,
}

const OPERATORS: [&str; 9] = ["~>", ">=", "<=", "!=", ">", "<", "=", "^", "~"];

impl Term {
    fn parse(text: &str) -> Option<Term> {
        let operator = OPERATORS.into_iter().find(|operator| text.starts_with(operator));
        let rest = text.get(operator.map_or(0, str::len)..)?.trim();
        if let Some(prefix) = rest.strip_suffix(".*").or_else(|| rest.strip_suffix(".x")) {
            let (bound, written) = parse_counting(prefix.trim_end_matches(".*"))?;
            return operator.is_none().then_some(Term { operator: "*", bound, written });
        }
        let (bound, written) = parse_counting(rest)?;
        Some(Term { operator: operator.unwrap_or("="), bound, written })
    }

    fn holds(&self, version: &Version) -> bool {
        let order = version.cmp_precedence(&self.bound);
        let same_first = |parts: usize| {
            (parts < 1 || version.major == self.bound.major)
                && (parts < 2 || version.minor == self.bound.minor)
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
            "~>" => order.is_ge() && same_first((self.written - 1).max(1)),
            "^" => order.is_ge() && same_first(1),
            "~" => order.is_ge() && same_first(self.written),
            _ => same_first(self.written),
        }
    }
}

impl Constraint {
    /// Whether the version lies in the range, prerelease or not. This is what policy asks.
    pub fn covers(&self, version: &str) -> bool {
        self.terms.is_empty()
            || parse(version).is_some_and(|parsed| self.terms.iter().all(|t| t.holds(&parsed)))
    }

    /// Whether a resolver would choose the version: a prerelease only when one is named.
    pub fn selects(&self, version: &str) -> bool {
        let names_prerelease = self.terms.iter().any(|term| !term.bound.pre.is_empty());
        self.covers(version)
            && (names_prerelease || parse(version).is_some_and(|parsed| parsed.pre.is_empty()))
    }

    /// The one version that this names, if it names just one.
    pub fn exact(&self) -> Option<String> {
        match &self.terms[..] {
            [Term { operator: "=", .. }] => canonical(self.text.trim_start_matches(['=', ' '])),
            _ => None,
        }
    }

    /// What both allow.
    pub fn and(&self, other: &Constraint) -> Constraint {
        if self.is_any() || other.is_any() || self.text == other.text {
            return if self.is_any() { other.clone() } else { self.clone() };
        }
        Constraint {
            text: format!("{}, {}", self.text, other.text),
            terms: [&self.terms[..], &other.terms].concat(),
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
    fn constraints_select_as_their_tools_do() {
        for (constraint, inside, outside) in [
            ("~> 1.0", "1.9.0", "2.0.0"),
            ("~> 1.0.4", "1.0.9", "1.1.0"),
            (">= 1.0, < 2, != 1.5.0", "1.4.0", "1.5.0"),
            ("^0.2.0", "0.9.0", "1.0.0"),
            ("~2.4.0", "2.4.7", "2.5.0"),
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

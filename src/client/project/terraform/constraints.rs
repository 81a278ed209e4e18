//! Picks the version that each tool would pick for a constraint. The tools use one library for
//! providers and another for modules, and the two disagree on `~>`, prereleases and build metadata.

use std::cmp::Ordering;
use std::collections::HashSet;

/// Constraints also come from upstream's modules, and each is tried on every listed version.
const MAX_CONSTRAINT_LEN: usize = 4096;
/// The search for a contradiction tries each term against every other.
const MAX_TERMS_COMPARED: usize = 200;
const OPERATORS: [&str; 7] = ["~>", ">=", "<=", "!=", ">", "<", "="];

#[derive(PartialEq)]
struct Version<'a> {
    /// The dotted numbers, padded with zeros to at least three.
    numbers: Vec<u64>,
    prerelease: &'a str,
    build: &'a str,
}

/// One comparison in a constraint, such as `>= 1.2` in `>= 1.2, < 2`.
struct Term<'a> {
    operator: &'static str,
    /// What stands between the operator and the first digit: spaces, or a `v`.
    padding: &'a str,
    bound: Version<'a>,
    /// How many of the bound's numbers were written.
    precision: usize,
}

impl Version<'_> {
    fn parse(text: &str) -> Option<Version<'_>> {
        let term = Term::parse(text)?;
        term.operator.is_empty().then_some(term.bound)
    }

    fn compare_numbers(&self, other: &Version<'_>) -> Ordering {
        let width = self.numbers.len().max(other.numbers.len());
        let at = |version: &Version<'_>, index| *version.numbers.get(index).unwrap_or(&0);
        (0..width).map(|index: usize| at(self, index)).cmp((0..width).map(|index| at(other, index)))
    }

    /// Build metadata has no part in the order.
    fn compare(&self, other: &Version<'_>) -> Ordering {
        (self.compare_numbers(other))
            .then(self.prerelease.is_empty().cmp(&other.prerelease.is_empty()))
            .then_with(|| compare_prereleases(self.prerelease, other.prerelease))
    }
}

/// Unlike in SemVer, the prerelease that reaches its last part first is older: `b` is before `a.1`.
fn compare_prereleases(left: &str, right: &str) -> Ordering {
    fn keys(prerelease: &str) -> impl Iterator<Item = (bool, bool, usize, &str)> {
        let count = prerelease.split('.').count();
        prerelease.split('.').enumerate().map(move |(position, part)| {
            let is_word = !part.bytes().all(|byte| byte.is_ascii_digit());
            (position + 1 < count, is_word, if is_word { 0 } else { part.len() }, part)
        })
    }
    keys(left).cmp(keys(right))
}

impl Term<'_> {
    fn parse(text: &str) -> Option<Term<'_>> {
        let text = text.trim();
        let operator = OPERATORS.into_iter().find(|known| text.starts_with(known)).unwrap_or("");
        let padded = text.strip_prefix(operator)?;
        let version = padded.trim_start().strip_prefix('v').unwrap_or(padded.trim_start());
        let end = version.find(|c: char| c != '.' && !c.is_ascii_digit()).unwrap_or(version.len());
        let (numbers, suffix) = version.split_at(end);
        let mut numbers: Vec<u64> =
            numbers.split('.').map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let precision = numbers.len();
        numbers.resize(precision.max(3), 0);
        if !suffix.chars().all(|c| c.is_ascii_alphanumeric() || "-+.~".contains(c)) {
            return None;
        }
        let (prerelease, build) = suffix.split_once('+').unwrap_or((suffix, ""));
        let prerelease = prerelease.strip_prefix('-').unwrap_or(prerelease);
        let bound = Version { numbers, prerelease, build };
        Some(Term { operator, padding: padded.strip_suffix(version)?, bound, precision })
    }

    fn is_exact(&self) -> bool {
        matches!(self.operator, "" | "=")
    }

    /// Whether a version that compares to the bound as `order` passes. Ignores the ceiling of `~>`.
    fn allows(&self, order: Ordering) -> bool {
        match self.operator {
            "!=" => order.is_ne(),
            ">" => order.is_gt(),
            ">=" | "~>" => order.is_ge(),
            "<" => order.is_lt(),
            "<=" => order.is_le(),
            _ => order.is_eq(),
        }
    }

    fn allows_provider(&self, version: &Version<'_>) -> bool {
        let Term { bound, precision, .. } = self;
        let is_allowed = self.allows(version.compare(bound));
        match self.operator {
            // Build metadata counts here, and nowhere else.
            "" | "=" => version == bound,
            "!=" => version != bound,
            "~>" => {
                let kept = if *precision == 3 { 2 } else { 1 };
                let mut numbers: Vec<u64> = bound.numbers.iter().copied().take(kept).collect();
                numbers.last_mut().into_iter().for_each(|last| *last = last.saturating_add(1));
                let ceiling = Version { numbers, prerelease: "", build: "" };
                is_allowed && version.compare(&ceiling).is_lt()
            }
            _ => is_allowed,
        }
    }

    /// `version` must not be a prerelease.
    fn allows_module(&self, version: &Version<'_>) -> bool {
        let Term { bound, precision, .. } = self;
        let is_past_prerelease = !bound.prerelease.is_empty() && version.numbers == bound.numbers;
        let order =
            if is_past_prerelease { Ordering::Greater } else { version.compare_numbers(bound) };
        let last = bound.numbers.len() - 1;
        let is_below_ceiling = bound.prerelease.is_empty()
            && version.numbers.get(..precision - 1) == bound.numbers.get(..precision - 1)
            && version.numbers.get(last) >= bound.numbers.get(last);
        self.allows(order) && (self.operator != "~>" || is_below_ceiling)
    }
}

/// An empty constraint has no terms, and so allows every version.
fn terms(constraint: &str) -> Option<Vec<Term<'_>>> {
    match constraint.trim() {
        "" => Some(Vec::new()),
        constraint => constraint.split(',').map(Term::parse).collect(),
    }
}

fn provider_terms(constraint: &str) -> Option<Vec<Term<'_>>> {
    let is_valid = |term: &Term<'_>| term.precision <= 3 && !term.padding.contains('v');
    terms(constraint).filter(|terms| terms.iter().all(is_valid))
}

pub fn is_valid(constraint: &str, is_for_provider: bool) -> bool {
    let parse = if is_for_provider { provider_terms } else { terms };
    constraint.len() <= MAX_CONSTRAINT_LEN && parse(constraint).is_some()
}

/// The constraint that allows only the versions that both `left` and `right` allow.
pub fn intersect(left: &str, right: &str) -> String {
    let mut seen = HashSet::new();
    let terms = left.split(',').chain(right.split(',')).map(str::trim);
    terms.filter(|term| !term.is_empty() && seen.insert(*term)).collect::<Vec<_>>().join(", ")
}

/// Whether no version at all can satisfy `constraint`, as with `1.0.0, >= 2`. `allows` is the
/// tool's rule. The least version that fits is a term's bound or the one after, so those are tried.
pub fn is_contradictory(constraint: &str, allows: impl Fn(&str) -> bool) -> bool {
    let Some(terms) = terms(constraint).filter(|terms| terms.len() <= MAX_TERMS_COMPARED) else {
        return false;
    };
    let near = |Term { bound, .. }: &Term<'_>| {
        let dotted = |numbers: &[u64]| Vec::from_iter(numbers.iter().map(u64::to_string)).join(".");
        let suffix = |mark, text: &str| {
            if text.is_empty() { String::new() } else { format!("{mark}{text}") }
        };
        let mut next = bound.numbers.clone();
        next.last_mut().into_iter().for_each(|last| *last = last.saturating_add(1));
        let release = dotted(&bound.numbers);
        let exact =
            format!("{release}{}{}", suffix('-', bound.prerelease), suffix('+', bound.build));
        [exact, release, dotted(&next)]
    };
    !terms.iter().flat_map(near).chain(["0.0.1".to_owned()]).any(|version| allows(&version))
}

/// Whether a lock file would have the same text for both of these constraints on a provider.
pub fn are_recorded_alike(left: &str, right: &str) -> bool {
    let recorded = |constraint| -> Option<HashSet<_>> {
        let normal = |term: Term<'_>| {
            let operator = if term.is_exact() { "" } else { term.operator };
            let is_short = operator == "~>" && term.precision < 3;
            let Version { numbers, prerelease, build } = term.bound;
            (operator, is_short, numbers, prerelease.to_owned(), build.to_owned())
        };
        Some(provider_terms(constraint)?.into_iter().map(normal).collect())
    };
    recorded(left).is_some_and(|left| Some(left) == recorded(right))
}

fn parsed<'a>(listed: &[&'a str]) -> impl DoubleEndedIterator<Item = (&'a str, Version<'a>)> {
    listed.iter().filter_map(|&text| Some((text, Version::parse(text)?)))
}

/// Picks the newest allowed version. A prerelease is picked only if a term names it exactly.
pub fn pick_provider<'a>(constraint: &str, listed: &[&'a str]) -> Option<&'a str> {
    let terms = provider_terms(constraint)?;
    let fits = |version: &Version<'_>| {
        // The tools use 0.0.0 to mean "no version".
        let is_unspecified = version.numbers == [0; 3] && version.build.is_empty();
        let is_release = version.prerelease.is_empty() && !is_unspecified;
        let is_named = !version.prerelease.is_empty() && terms.iter().any(Term::is_exact);
        (is_release || is_named) && terms.iter().all(|term| term.allows_provider(version))
    };
    let fitting = parsed(listed).filter(|(_, version)| fits(version));
    fitting.max_by(|(_, left), (_, right)| left.compare(right)).map(|(text, _)| text)
}

/// Terraform picks a prerelease only if the whole constraint is `1.0.0-rc1` or `=1.0.0-rc1`.
pub fn pick_module_as_terraform<'a>(constraint: &str, listed: &[&'a str]) -> Option<&'a str> {
    pick_module(constraint, listed, |terms, version| is_sole_exact_term(terms, version, &[""]))
}

/// OpenTofu picks like Terraform, but also accepts a prerelease written as `v1.0.0-rc1`.
pub fn pick_module_as_opentofu<'a>(constraint: &str, listed: &[&'a str]) -> Option<&'a str> {
    pick_module(constraint, listed, |terms, version| is_sole_exact_term(terms, version, &["", "v"]))
}

fn is_sole_exact_term(terms: &[Term<'_>], version: &Version<'_>, paddings: &[&str]) -> bool {
    let [only] = terms else { return false };
    only.is_exact()
        && only.precision <= 3
        && paddings.contains(&only.padding)
        && only.bound == *version
}

/// Terragrunt picks a prerelease if every term except `!=` names a prerelease of the same version:
/// `>= 3.0.0-rc1` allows `3.0.0-rc2`, but not `4.0.0-rc1`.
pub fn pick_module_as_terragrunt<'a>(constraint: &str, listed: &[&'a str]) -> Option<&'a str> {
    pick_module(constraint, listed, |terms, version| {
        let allows = |term: &Term<'_>| {
            let is_alike =
                !term.bound.prerelease.is_empty() && term.bound.numbers == version.numbers;
            (is_alike || term.operator == "!=") && term.allows(version.compare(&term.bound))
        };
        !terms.is_empty() && terms.iter().all(allows)
    })
}

fn pick_module<'a>(
    constraint: &str,
    listed: &[&'a str],
    takes_prerelease: fn(&[Term<'_>], &Version<'_>) -> bool,
) -> Option<&'a str> {
    let terms = terms(constraint)?;
    let fits = |version: &Version<'_>| match version.prerelease {
        "" => terms.iter().all(|term| term.allows_module(version)),
        _ => takes_prerelease(&terms, version),
    };
    // Of versions that differ only in their build metadata, the first in the list is taken.
    let fitting = parsed(listed).rev().filter(|(_, version)| fits(version));
    fitting.max_by(|(_, left), (_, right)| left.compare(right)).map(|(text, _)| text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn providers_and_modules_have_rules_of_their_own() {
        for (listed, constraint, provider, module) in [
            ("1.9.0 2.0.0 1.10.0 3.0.0-rc1", "", "2.0.0", "2.0.0"),
            ("1.9.0 2.0.0 1.10.0", "~> 1", "1.10.0", "2.0.0"),
            ("1.9.0 2.0.0 1.10.0", "~>1.2", "1.10.0", "1.10.0"),
            ("1.9.0 1.9.4 1.10.0", "~> 1.9.0, != 1.9.1", "1.9.4", "1.9.4"),
            ("1.0.0 2.0.0-beta1", ">= 1.0.0-rc1", "1.0.0", "1.0.0"),
            ("1.0.0 2.0.0-beta1", "!= 2.0.1-alpha1", "1.0.0", "1.0.0"),
            ("1.0.0 1.0.1", "~> 1.0.0-rc1", "1.0.1", ""),
            ("1.0.0-rc1 1.0.0", "=1.0-rc1", "1.0.0-rc1", "1.0.0-rc1"),
            ("1.0.0-rc1 1.0.0", "= 1.0.0-rc1", "1.0.0-rc1", ""),
            ("2.0.0-rc1", "2.0.0-rc1, ~> 1.0", "2.0.0-rc1", ""),
            ("1.0.0-b", "1.0.0-b, < 1.0.0-a.1", "1.0.0-b", ""),
            ("1.0.0+b 1.0.0+a 1.0.0", "1.0.0+a", "1.0.0+a", "1.0.0+b"),
            ("1.0.0+a", "1.0.0", "", "1.0.0+a"),
            ("0.9.0 1.0.0+a", "!= 1.0.0", "1.0.0+a", "0.9.0"),
            ("0.0.0", "", "", "0.0.0"),
            ("1.0.0", "v1.00", "", "1.0.0"),
            ("1.2.3 1.2.3.4 1.2.4", "~> 1.2.3.0", "", "1.2.3.4"),
            ("1.0.0", "^1.0", "", ""),
        ] {
            let listed: Vec<&str> = listed.split(' ').collect();
            let picked = [pick_provider, pick_module_as_terraform]
                .map(|pick| pick(constraint, &listed).unwrap_or_default());
            assert_eq!(picked, [provider, module], "`{constraint}` of {listed:?}");
        }
    }

    #[test]
    fn a_contradiction_is_found_without_a_list_of_versions() {
        let is_impossible =
            |text| is_contradictory(text, |version| pick_provider(text, &[version]).is_some());
        for text in ["1.0.0, >= 2", "~> 4.0, ~> 5.0", "> 1.0.0, < 1.0.1", "1.0, != 1.0.0"] {
            assert!(is_impossible(text), "{text}");
        }
        for text in
            ["", "< 1", "> 1.0.0, != 1.0.1, < 1.0.3", "2.0.0-rc1", "> 1.0.0-a, <= 1", "1.0.0+b"]
        {
            assert!(!is_impossible(text), "{text}");
        }
    }

    #[test]
    fn a_lock_file_records_constraints_in_one_form() {
        assert!(are_recorded_alike(">=1.2, ~> 1, = 1.2.3, >= 1.2.0", "~> 1.0, >= 1.2.0, 1.2.3"));
        assert!(are_recorded_alike("", ""));
        for (left, right) in
            [("~> 1.2", "~> 1.2.0"), ("", ">= 0.0.0"), ("1.0.0-a", "1.0.0"), ("x", "x")]
        {
            assert!(!are_recorded_alike(left, right), "{left} and {right}");
        }
    }

    #[test]
    fn terragrunt_takes_a_prerelease_within_a_range() {
        let listed = ["1.0.0", "2.0.0", "3.0.0-rc1", "3.0.0-rc2", "4.0.0-rc1"];
        for (constraint, expected) in
            [("", "2.0.0"), ("~> 1", "2.0.0"), (">= 3.0.0-rc1", "3.0.0-rc2")]
        {
            assert_eq!(pick_module_as_terragrunt(constraint, &listed), Some(expected));
        }
    }

    #[test]
    fn only_opentofu_takes_a_prerelease_with_a_v() {
        let picked = [pick_module_as_terraform, pick_module_as_opentofu]
            .map(|pick| pick("v1.0.0-rc1", &["1.0.0-rc1"]));
        assert_eq!(picked, [None, Some("1.0.0-rc1")]);
    }
}

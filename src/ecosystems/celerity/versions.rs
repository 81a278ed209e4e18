//! The version that the Bluelink CLI takes for a constraint.

use crate::ecosystems::common::VersionPicker;

/// A version in the CLI's sort order. Prereleases compare as text, so `rc.9` is later than `rc.10`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CliVersion<'a> {
    numbers: [u64; 3],
    is_stable: bool,
    prerelease: &'a str,
}

fn parse(text: &str) -> Option<CliVersion<'_>> {
    let (numbers, prerelease) = text.split_once('-').unwrap_or((text, ""));
    let numbers: Vec<u64> =
        numbers.split('.').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let numbers = numbers.try_into().ok()?;
    Some(CliVersion { numbers, is_stable: prerelease.is_empty(), prerelease })
}

/// Parses `^X.Y.Z` or `~X.Y.Z` into its lowest version and how many leading numbers must match.
fn range(text: &str) -> Option<(CliVersion<'_>, usize)> {
    match text.split_at_checked(1)? {
        ("^", bound) => Some((parse(bound)?, 1)),
        ("~", bound) => Some((parse(bound)?, 2)),
        _ => None,
    }
}

/// The CLI's rule for a constraint: the first listed version for `*`, and the highest match for `^`
/// or `~`. Returns `None` for other constraints, which the CLI does not accept as ranges.
pub fn rule_for(text: &str) -> Option<VersionPicker> {
    match text {
        "*" => Some(|_, listed| listed.first().copied()),
        _ => range(text).map(|_| highest_in_range as VersionPicker),
    }
}

fn highest_in_range<'a>(text: &str, listed: &[&'a str]) -> Option<&'a str> {
    let (lowest, fixed_parts) = range(text)?;
    let fits = |version: &CliVersion<'_>| {
        *version >= lowest
            && version.numbers.iter().take(fixed_parts).eq(lowest.numbers.iter().take(fixed_parts))
    };
    let fitting = listed.iter().filter_map(|text| Some((parse(text).filter(fits)?, *text)));
    fitting.max().map(|(_, text)| text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cli_takes_prereleases_and_the_first_of_the_list() {
        let listed =
            ["1.0.1", "0.3.0", "0.2.0", "1.1.0-rc.10", "1.1.0-rc.9", "1.2.0+build", "2.0.0"];
        for (constraint, expected) in [
            ("*", Some("1.0.1")),
            ("^1.0.0", Some("1.1.0-rc.9")),
            ("^0.2.0", Some("0.3.0")),
            ("~1.0.0", Some("1.0.1")),
            ("~1.1.0", None),
        ] {
            let pick = rule_for(constraint).unwrap();
            assert_eq!(pick(constraint, &listed), expected, "{constraint}");
        }
        assert!(rule_for(">= 1.0").is_none() && rule_for("^1").is_none());
    }
}

//! The version that the Bluelink CLI takes for a constraint.

use crate::ecosystems::common::Pick;

/// The CLI's order. It compares prereleases as text, so `rc.9` is later than `rc.10`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Version<'a> {
    numbers: [u64; 3],
    is_stable: bool,
    prerelease: &'a str,
}

fn parse(text: &str) -> Option<Version<'_>> {
    let (numbers, prerelease) = text.split_once('-').unwrap_or((text, ""));
    let numbers: Vec<u64> =
        numbers.split('.').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    Some(Version {
        numbers: numbers.try_into().ok()?,
        is_stable: prerelease.is_empty(),
        prerelease,
    })
}

/// The lowest version that a `^` or `~` allows, and how many of its numbers are fixed.
fn range(text: &str) -> Option<(Version<'_>, usize)> {
    match text.split_at_checked(1)? {
        ("^", bound) => Some((parse(bound)?, 1)),
        ("~", bound) => Some((parse(bound)?, 2)),
        _ => None,
    }
}

/// With no version the CLI takes the first that is listed. Other constraints it does not accept.
pub fn rule_for(text: &str) -> Option<Pick> {
    match text {
        "*" => Some(|_, listed| listed.first().copied()),
        _ => range(text).map(|_| highest_in_range as Pick),
    }
}

fn highest_in_range<'a>(text: &str, listed: &[&'a str]) -> Option<&'a str> {
    let (lowest, fixed) = range(text)?;
    let fits = |version: &Version<'_>| {
        *version >= lowest
            && version.numbers.iter().take(fixed).eq(lowest.numbers.iter().take(fixed))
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
            assert_eq!(
                rule_for(constraint).unwrap()(constraint, &listed),
                expected,
                "{constraint}"
            );
        }
        assert!(rule_for(">= 1.0").is_none() && rule_for("^1").is_none());
    }
}

//! Cozy's versions: `X.Y.Z`, `X.Y.Z-beta.N` and `X.Y.Z-dev.HASH`.

use std::cmp::Reverse;

use crate::base::{Error, Result};

/// A release channel. Each channel includes the more stable ones: `beta` has stable versions too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Channel {
    Stable,
    Beta,
    Dev,
}

impl Channel {
    pub const ALL: [Channel; 3] = [Channel::Stable, Channel::Beta, Channel::Dev];

    pub fn name(self) -> &'static str {
        match self {
            Channel::Stable => "stable",
            Channel::Beta => "beta",
            Channel::Dev => "dev",
        }
    }

    pub fn parse(text: &str) -> Result<Channel> {
        let unknown =
            || Error::malformed(format!("`{text}` is not a channel: stable, beta or dev"));
        Channel::ALL.into_iter().find(|channel| channel.name() == text).ok_or_else(unknown)
    }

    pub fn includes(self, version: &str) -> bool {
        AppVersion::parse(version).is_some_and(|version| version.channel <= self)
    }

    /// The sort key of `version` among the versions of this channel.
    pub fn rank(self, version: &str) -> Option<([u32; 3], bool, u32)> {
        AppVersion::parse(version).map(|version| version.rank(self))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct AppVersion {
    numbers: [u32; 3],
    channel: Channel,
    /// The `N` of `-beta.N`, and 0 for other versions.
    beta: u32,
}

/// Parses up to five digits with no leading zero.
fn number(text: &str) -> Option<u32> {
    let is_plain = text.len() <= 5
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && (text == "0" || !text.starts_with('0'));
    text.parse().ok().filter(|_| is_plain)
}

/// Whether `suffix` is like `beta10` or `beta-1`. The real registry's regular expression accepts
/// any character in place of the dot after `beta`, and the registry then treats the version as
/// stable.
fn is_undotted_beta(suffix: &str) -> bool {
    let mut rest = suffix.strip_prefix("beta").unwrap_or_default().chars();
    let is_path_safe =
        |separator: char| !separator.is_control() && !matches!(separator, '/' | '\\');
    rest.next().is_some_and(is_path_safe) && number(rest.as_str()).is_some()
}

impl AppVersion {
    pub fn parse(text: &str) -> Option<AppVersion> {
        let (numbers, suffix) =
            text.split_once('-').map_or((text, None), |(numbers, suffix)| (numbers, Some(suffix)));
        let numbers =
            numbers.split('.').map(number).collect::<Option<Vec<u32>>>()?.try_into().ok()?;
        let is_hash = |hash: &str| {
            (1..=40).contains(&hash.len())
                && hash.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        let (channel, beta) = match suffix.map(|suffix| suffix.split_once('.')) {
            None => (Channel::Stable, 0),
            Some(Some(("beta", count))) => (Channel::Beta, number(count)?),
            Some(Some(("dev", hash))) if is_hash(hash) => (Channel::Dev, 0),
            Some(_) if suffix.is_some_and(is_undotted_beta) => (Channel::Stable, 0),
            Some(_) => return None,
        };
        Some(AppVersion { numbers, channel, beta })
    }

    /// The sort key within `channel`. In `dev`, prereleases of one X.Y.Z tie, and dates decide.
    fn rank(self, channel: Channel) -> ([u32; 3], bool, u32) {
        let beta = if channel == Channel::Dev { 0 } else { self.beta };
        (self.numbers, self.channel == Channel::Stable, beta)
    }
}

/// Validates a version from a request, and strips its optional `v` prefix.
pub fn requested(text: &str) -> Result<&str> {
    let version = text.strip_prefix('v').unwrap_or(text);
    let examples = "1.2.3, 1.2.3-beta.1 or 1.2.3-dev.abc123";
    let invalid = || Error::malformed(format!("`{text}` is not a version like {examples}"));
    AppVersion::parse(version).map(|_| version).ok_or_else(invalid)
}

/// The version that cozy-stack installs by default: the latest stable one, or else the latest beta,
/// or else the latest dev version.
pub fn latest_stable<'a>(_: &str, listed: &[&'a str]) -> Option<&'a str> {
    let rank = |text: &&str| {
        AppVersion::parse(text)
            .map(|version| (Reverse(version.channel), version.rank(version.channel)))
    };
    listed.iter().copied().max_by_key(rank)
}

//! Cozy's versions: `X.Y.Z`, `X.Y.Z-beta.N` and `X.Y.Z-dev.HASH`.

use std::cmp::Reverse;

use crate::base::error::{Error, Result};

/// Each channel includes the ones before it.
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
        let channel = Channel::ALL.into_iter().find(|channel| channel.name() == text);
        channel.ok_or_else(|| {
            Error::malformed(format!("`{text}` is not a channel: stable, beta or dev"))
        })
    }

    pub fn includes(self, version: &str) -> bool {
        Version::parse(version).is_some_and(|version| version.channel <= self)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Version {
    numbers: [u32; 3],
    pub channel: Channel,
    beta: u32,
}

fn number(text: &str) -> Option<u32> {
    let is_plain = text.len() <= 5
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && (text == "0" || !text.starts_with('0'));
    text.parse().ok().filter(|_| is_plain)
}

/// The registry's pattern takes any one character for the dot after `beta`, and then calls the
/// version stable.
fn is_undotted_beta(suffix: &str) -> bool {
    let mut rest = suffix.strip_prefix("beta").unwrap_or_default().chars();
    let fits_a_path = |any: char| !any.is_control() && !matches!(any, '/' | '\\');
    rest.next().is_some_and(fits_a_path) && number(rest.as_str()).is_some()
}

impl Version {
    pub fn parse(text: &str) -> Option<Version> {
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
        Some(Version { numbers, channel, beta })
    }

    /// The order in `channel`. In `dev`, prereleases of one X.Y.Z tie, and their dates decide.
    pub fn rank(self, channel: Channel) -> ([u32; 3], bool, u32) {
        (
            self.numbers,
            self.channel == Channel::Stable,
            if channel == Channel::Dev { 0 } else { self.beta },
        )
    }
}

/// A version out of a request, without its `v`.
pub fn requested(text: &str) -> Result<&str> {
    let version = text.strip_prefix('v').unwrap_or(text);
    Version::parse(version).map(|_| version).ok_or_else(|| {
        Error::malformed(format!(
            "`{text}` is not a version like 1.2.3, 1.2.3-beta.1 or 1.2.3-dev.abc123"
        ))
    })
}

/// What the stack installs when it is given no version. An app that has no stable one is taken from
/// the first channel that has any.
pub fn latest_stable<'a>(_: &str, listed: &[&'a str]) -> Option<&'a str> {
    let rank =
        |text: &&str| Version::parse(text).map(|one| (Reverse(one.channel), one.rank(one.channel)));
    listed.iter().copied().max_by_key(rank)
}

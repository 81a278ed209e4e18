//! Decides what a context's `allow` and `deny` rules admit. They apply to what is held, too.
//! Nothing here does any I/O.

use std::sync::Arc;

use crate::base::revision::{Revisions, short_name};
use crate::base::{Code, Error, Reference, Result};
use crate::config::Context;
use crate::service::Package;

/// In the message of each refusal by an `allow` list, also when a parent passes that on.
pub const NOT_ALLOWED: &str = "not on the allow list";

/// With no version, asks whether any version of the package may be served.
pub fn admit(context: &Context, package: &Package, version: Option<&str>) -> Result<()> {
    let covers = |rule: &Reference| version.map(|version| rule.versions.covers(version));
    judge(context, package, &[], version, covers)
}

/// Asks whether a repository may be served or, with `named`, one ref, given its full name and its
/// object ids. A rule that denies one of the repository's `other_names` denies it too.
pub fn admit_ref(
    context: &Context,
    package: &Package,
    other_names: &[Package],
    named: Option<(&str, &[&str])>,
) -> Result<()> {
    let covers = |rule: &Reference| named.map(|(name, ids)| covers_ref(rule, name, ids));
    judge(context, package, other_names, named.map(|(name, _)| short_name(name)), covers)
}

fn covers_ref(rule: &Reference, name: &str, ids: &[&str]) -> bool {
    rule.revisions.as_ref().is_none_or(|meant| meant.covers(name, ids))
}

/// A context's rules, as they apply to the refs and commits of one repository.
pub struct RefPolicy {
    pub context: Arc<Context>,
    pub package: Package,
    /// A rule that denies the repository under one of these names denies it too.
    pub other_names: Vec<Package>,
}

impl RefPolicy {
    /// See [`admit_ref`].
    pub fn admit(&self, named: Option<(&str, &[&str])>) -> Result<()> {
        admit_ref(&self.context, &self.package, &self.other_names, named)
    }

    /// Whether `approve` lets the ref with this full name past `min_age`.
    pub fn approves(&self, name: &str, id: &str) -> bool {
        let mut rules = self.context.policy.approve.iter();
        rules.any(|rule| self.package.is_named_by(rule) && covers_ref(rule, name, &[id]))
    }

    /// Refuses a commit that a `deny` rule names by its id. `allow` has no say here, because a
    /// commit may well be admitted through a ref that leads to it.
    pub fn admit_commit(&self, id: &str) -> Result<()> {
        let is_named =
            self.denied_revisions().any(|one| !one.is_glob_or_range() && one.covers(id, &[id]));
        if is_named { self.admit(Some((id, &[id]))) } else { Ok(()) }
    }

    /// The id prefixes, in lower case, by which `deny` rules name commits.
    pub fn denied_commits(&self) -> impl Iterator<Item = String> {
        self.denied_revisions().filter_map(Revisions::as_commit)
    }

    /// Whether an `allow` rule names this very commit.
    pub fn allows_commit(&self, id: &str) -> bool {
        let rules = self.context.policy.allow.iter().flatten();
        let own = rules.filter(|rule| self.package.is_named_by(rule));
        let mut prefixes = own.filter_map(|rule| rule.revisions.as_ref()?.as_commit());
        prefixes.any(|prefix| id.starts_with(&prefix))
    }

    fn denied_revisions(&self) -> impl Iterator<Item = &Revisions> {
        let rules = self.context.policy.deny.iter();
        let own = rules.filter(|rule| may_name(rule, &self.package, &self.other_names));
        own.filter_map(|rule| rule.revisions.as_deref())
    }
}

fn may_name(rule: &Reference, package: &Package, other_names: &[Package]) -> bool {
    other_names.iter().chain([package]).any(|package| package.may_be_named_by(rule))
}

/// `part` is the version or ref that is asked about, and `covers` says whether a rule covers it.
/// Both give `None` for the package as a whole.
fn judge(
    context: &Context,
    package: &Package,
    other_names: &[Package],
    part: Option<&str>,
    covers: impl Fn(&Reference) -> Option<bool>,
) -> Result<()> {
    let policy = &context.policy;
    let context = &context.name;
    let denied = |why: String| {
        let at_part = part.map(|part| format!("@{part}")).unwrap_or_default();
        Err(Error::new(Code::Denied, format!("{}{at_part} is denied{why}", package.name)))
    };
    let denies = |rule: &&Reference| {
        covers(rule).unwrap_or(rule.is_whole()) && may_name(rule, package, other_names)
    };
    if let Some(rule) = policy.deny.iter().find(denies) {
        return denied(format!(" by the rule `{rule}` of the context `{context}`"));
    }
    let allows = |rule: &Reference| covers(rule).unwrap_or(true) && package.is_named_by(rule);
    if policy.allow.as_ref().is_some_and(|rules| !rules.iter().any(allows)) {
        return denied(format!(": it is {NOT_ALLOWED} of the context `{context}`"));
    }
    Ok(())
}

/// Whether the context may refuse some versions of a name that it admits.
pub fn judges_versions(context: &Context) -> bool {
    let policy = &context.policy;
    let mut rules = policy.deny.iter().chain(policy.allow.iter().flatten());
    !policy.min_age.is_zero() || rules.any(|rule| !rule.versions.is_any())
}

/// Succeeds if any verdict does, or if there is none. Otherwise returns the first refusal.
pub fn any_admits(mut verdicts: impl Iterator<Item = Result<()>>) -> Result<()> {
    let first = verdicts.next().unwrap_or(Ok(()));
    first.or_else(|refusal| verdicts.find(Result::is_ok).unwrap_or(Err(refusal)))
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::config::Config;
    use crate::service::Name;

    /// Which of `acme/demo` as a whole, its 1.0.0 and its 2.0.0 the policy admits, and whether it
    /// judges versions. The registry serves two hosts, and the client asks under the first.
    fn verdicts(policy: &str) -> ([bool; 3], bool) {
        let upstream = "{url: https://a.example, serves: [a.example, b.example]}";
        let config = Config::of_yaml(&format!(
            "contexts: {{default: {{terraform: [{upstream}], policy: {{{policy}}}}}}}"
        ));
        let name = Name::new(config.kinds[0], Some("a.example"), "acme/demo");
        let package = Package { name, upstream: Arc::clone(&config.upstreams[0]) };
        let context = &config.contexts["default"];
        let admits = |version| admit(context, &package, version).is_ok();
        ([None, Some("1.0.0"), Some("2.0.0")].map(admits), judges_versions(context))
    }

    #[test]
    fn a_rule_about_versions_leaves_the_name_admitted() {
        assert_eq!(verdicts("deny: ['terraform:acme/demo@1.0.0']"), ([true, false, true], true));
        assert_eq!(verdicts("allow: ['terraform:acme/*@< 2']"), ([true, true, false], true));
        assert_eq!(verdicts("min_age: 1d"), ([true; 3], true));
    }

    #[test]
    fn deny_wins_and_an_allow_list_denies_all_else() {
        assert_eq!(verdicts(""), ([true; 3], false));
        for policy in [
            "allow: []",
            "allow: ['terraform:other/*']",
            "allow: ['terraform:*'], deny: ['terraform:acme/demo']",
        ] {
            assert_eq!(verdicts(policy), ([false; 3], false), "{policy}");
        }
    }

    #[test]
    fn another_host_of_the_same_registry_is_no_way_round_a_rule() {
        assert_eq!(verdicts("deny: ['terraform:b.example/acme/demo']").0, [false; 3]);
        assert_eq!(verdicts("deny: ['terraform:c.example/acme/demo']").0, [true; 3]);
    }

    #[test]
    fn one_upstream_that_admits_is_enough() {
        let refusal = |text| Err(Error::new(Code::Denied, text));
        assert!(any_admits([refusal("first"), Ok(())].into_iter()).is_ok());
        let refused = any_admits([refusal("first"), refusal("second")].into_iter());
        assert_eq!(refused.unwrap_err().to_string(), "first");
    }
}

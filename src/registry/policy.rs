//! Decides what a context's `allow` and `deny` rules admit. They apply to what is held, too.
//! Nothing here does any I/O.

use crate::base::error::{Code, Error, Result};
use crate::base::reference::Reference;
use crate::config::Context;
use crate::package::Package;

/// With no version, asks whether any version of the package may be served.
pub fn admit(context: &Context, package: &Package, version: Option<&str>) -> Result<()> {
    let (policy, context) = (&context.policy, &context.name);
    let denied = |why: String| {
        let at_version = version.map(|version| format!("@{version}")).unwrap_or_default();
        Err(Error::new(Code::Denied, format!("{}{at_version} is denied{why}", package.name)))
    };
    let denies = |rule: &&Reference| {
        version.map_or(rule.versions.is_any(), |version| rule.versions.covers(version))
            && package.may_be_named_by(rule)
    };
    if let Some(rule) = policy.deny.iter().find(denies) {
        return denied(format!(" by the rule `{rule}` of the context `{context}`"));
    }
    let allows = |rule: &Reference| {
        version.is_none_or(|version| rule.versions.covers(version)) && package.is_named_by(rule)
    };
    if policy.allow.as_ref().is_some_and(|rules| !rules.iter().any(allows)) {
        return denied(format!(": it is not on the allow list of the context `{context}`"));
    }
    Ok(())
}

/// Whether the context may refuse some versions of a name that it admits.
pub fn judges_versions(context: &Context) -> bool {
    let policy = &context.policy;
    let mut rules = policy.deny.iter().chain(policy.allow.iter().flatten());
    !policy.min_age.is_zero() || rules.any(|rule| !rule.versions.is_any())
}

/// The first refusal, if there is nothing but refusals.
pub fn any_admits(mut verdicts: impl Iterator<Item = Result<()>>) -> Result<()> {
    let first = verdicts.next().unwrap_or(Ok(()));
    first.or_else(|refusal| verdicts.find(Result::is_ok).unwrap_or(Err(refusal)))
}

//! Collects the problems that keep a project's needs from being known or mirrored.

use crate::client::project::NotMirrored;
use crate::hcl::{EvalResult, NoValue, UNKNOWN};

#[derive(Clone, Default)]
pub struct Problems {
    /// Errors in the project, at which the tool would stop too.
    pub mistakes: Vec<String>,
    pub not_mirrored: Vec<NotMirrored>,
}

impl Problems {
    /// Returns the value, or records the error as a mistake.
    pub fn record<T>(&mut self, result: Result<T, String>) -> Option<T> {
        result.map_err(|mistake| self.mistakes.push(mistake)).ok()
    }

    pub fn append(&mut self, other: Problems) {
        self.mistakes.extend(other.mistakes);
        self.not_mirrored.extend(other.not_mirrored);
    }

    pub fn cannot_mirror(&mut self, file: &str, source: &str, reason: &str, remedy: &str) {
        self.not_mirrored.push(NotMirrored::new(file, source, reason, remedy));
    }

    /// Returns the value, or reports `source` as [`Problems::cannot_evaluate`] does.
    pub fn evaluated<T>(&mut self, file: &str, source: &str, result: EvalResult<T>) -> Option<T> {
        result.map_err(|cause| self.cannot_evaluate(file, source, &cause)).ok()
    }

    /// Like [`Problems::evaluated`], for the text of a source. A URL's login does not say what is
    /// fetched, so a source that is known but for its login is returned without that.
    pub fn evaluated_source(
        &mut self,
        file: &str,
        name: &str,
        text: EvalResult<String>,
    ) -> Option<String> {
        let known = |cause: NoValue| cause.partial.as_deref().and_then(without_login).ok_or(cause);
        self.evaluated(file, name, text.or_else(known))
    }

    /// Reports a source that has no value. `source` is its known text, or the name of its setting.
    /// The expression is never shown, since the arguments of a `run_cmd` could hold a token.
    pub fn cannot_evaluate(&mut self, file: &str, source: &str, cause: &NoValue) {
        let source = cause.partial.as_deref().unwrap_or(source).replace(UNKNOWN, "${…}");
        let reason = format!("it cannot be evaluated: {}", cause.reason);
        let fix = if cause.is_error { "correct that" } else { "write it without that" };
        let remedy = format!("{fix}, or name what it comes to as another target");
        self.cannot_mirror(file, &source, &reason, &remedy);
    }
}

/// A partly known URL without its login, if all of its unknown parts are in the login.
fn without_login(partial: &str) -> Option<String> {
    let (scheme, rest) = partial.split_once("://")?;
    let (authority, _) = rest.split_once(['/', '?'])?;
    let (login, _) = authority.rsplit_once('@')?;
    let bare = format!("{scheme}://{}", rest.strip_prefix(login)?.strip_prefix('@')?);
    (login.contains(UNKNOWN) && !bare.contains(UNKNOWN)).then_some(bare)
}

/// Detects text that contains [`UNKNOWN`], because it comes from a partly rendered generated file.
pub fn find_placeholder(text: &str) -> Option<NoValue> {
    text.contains(UNKNOWN).then(|| NoValue::unknown("only a real run knows a part of it"))
}

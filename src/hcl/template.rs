//! Renders strings that contain `${…}` and `%{…}`. If a part is unknown, the rest is still rendered
//! as partial text: a generated file names its providers even if, say, its account ID is unknown.

use hcl::edit::template::{Directive, Element, ForDirective, IfDirective, Strip, Template};

use super::evaluate::Evaluator;
use super::value::{EvalResult, NoValue, UNKNOWN, Value, check_size};

#[derive(Default)]
struct Output {
    text: String,
    /// Why the text is only partial, if it is.
    cause: Option<NoValue>,
}

impl Output {
    /// Keeps the first cause, except that an error replaces an unknown, so that `try` sees the
    /// error. Rendering continues after an error, which is often just a credential that is not in
    /// the environment until the real run.
    fn record(&mut self, cause: NoValue) {
        if self.cause.as_ref().is_none_or(|first| cause.is_error && !first.is_error) {
            self.cause = Some(cause);
        }
    }
}

/// The `~` markers of an element's first and last tag, which strip adjacent white space.
fn strip_markers(element: &Element) -> (Strip, Strip) {
    match element {
        Element::Literal(_) => (Strip::None, Strip::None),
        Element::Interpolation(interpolation) => (interpolation.strip, interpolation.strip),
        Element::Directive(directive) => match &**directive {
            Directive::If(choice) => (choice.if_expr.strip, choice.endif_expr.strip),
            Directive::For(each) => (each.for_expr.strip, each.endfor_expr.strip),
        },
    }
}

/// Applies the `~` markers on either side of a literal. Each strips white space from one line only.
fn stripped(mut literal: &str, (before, after): (Strip, Strip)) -> &str {
    if before.strip_end() {
        let line = literal.split_inclusive('\n').next().unwrap_or_default();
        literal = literal.get(line.len() - line.trim_start().len()..).unwrap_or_default();
    }
    if after.strip_start() {
        let line = literal.split_inclusive('\n').next_back().unwrap_or_default();
        let kept = literal.len() - (line.len() - line.trim_end().len());
        literal = literal.get(..kept).unwrap_or_default();
    }
    literal
}

impl Evaluator<'_> {
    pub fn template(&mut self, template: &Template) -> EvalResult {
        // A string that is nothing but one interpolation has that value, whatever its type.
        if let Some(Element::Interpolation(only)) = template.as_single_element() {
            return self.value(&only.expr);
        }
        let mut out = Output::default();
        self.write(&mut out, template, (Strip::None, Strip::None))?;
        match out.cause {
            Some(cause) => Err(NoValue { partial: Some(out.text.into()), ..cause }),
            None => Ok(out.text.into()),
        }
    }

    fn push(&self, out: &mut Output, text: &str) -> EvalResult<()> {
        self.scope.budget().spend(text.len())?;
        check_size(out.text.len() + text.len())?;
        out.text.push_str(text);
        Ok(())
    }

    /// Renders `template` into `out`. `around` holds the `~` markers of the tags that enclose it.
    fn write(
        &mut self,
        out: &mut Output,
        template: &Template,
        around: (Strip, Strip),
    ) -> EvalResult<()> {
        let mut before = around.0;
        let budget = self.scope.budget();
        for (position, element) in template.iter().enumerate() {
            let after = template.get(position + 1).map_or(around.1, |next| strip_markers(next).0);
            budget.step(|| match element {
                Element::Literal(literal) => self.push(out, stripped(literal, (before, after))),
                Element::Interpolation(interpolation) => {
                    let text = self.value(&interpolation.expr).and_then(|value| value.as_text());
                    let text = text.unwrap_or_else(|cause| {
                        out.record(cause.clone());
                        cause.partial.unwrap_or(UNKNOWN.into())
                    });
                    self.push(out, &text)
                }
                Element::Directive(directive) => match &**directive {
                    Directive::If(choice) => self.write_if(out, choice),
                    Directive::For(each) => self.write_for(out, each),
                },
            })?;
            before = strip_markers(element).1;
        }
        Ok(())
    }

    fn write_if(&mut self, out: &mut Output, choice: &IfDirective) -> EvalResult<()> {
        let IfDirective { if_expr, else_expr, endif_expr, .. } = choice;
        let condition = self.operand(&if_expr.cond_expr).and_then(|value| value.as_bool());
        let condition = condition.map_err(|cause| out.record(cause)).ok();
        let start = out.text.len();
        // An unknown condition renders both branches, so that no provider or module is missed.
        if condition != Some(false) {
            let end = else_expr.as_ref().map_or(endif_expr.strip, |other| other.strip);
            self.write(out, &if_expr.template, (if_expr.strip, end))?;
        }
        if let Some(other) = else_expr.as_ref().filter(|_| condition != Some(true)) {
            self.write(out, &other.template, (other.strip, endif_expr.strip))?;
        }
        if condition.is_none() {
            mask_inline_guess(out, start);
        }
        Ok(())
    }

    fn write_for(&mut self, out: &mut Output, each: &ForDirective) -> EvalResult<()> {
        let ForDirective { for_expr: head, endfor_expr, .. } = each;
        let names = (head.key_var.as_ref().map(|name| name.as_str()), head.value_var.as_str());
        let pairs = self.operand(&head.collection_expr).and_then(|collection| collection.pairs());
        let start = out.text.len();
        let is_unknown = pairs.is_err();
        let budget = self.scope.budget();
        // An unknown collection is taken to have one member.
        let pairs = pairs.unwrap_or_else(|cause| {
            out.record(cause.clone());
            vec![(Value::Unknown(cause.clone()), Value::Unknown(cause))]
        });
        for pair in pairs {
            self.with_loop_variables(names, pair, |this| {
                budget.step(|| this.write(out, &head.template, (head.strip, endfor_expr.strip)))
            })?;
        }
        if is_unknown {
            mask_inline_guess(out, start);
        }
        Ok(())
    }
}

/// Handles the guessed text from `start` on. A guess of whole lines is kept. A guess within one
/// line could pass for a real name or version, so it is replaced with [`UNKNOWN`].
fn mask_inline_guess(out: &mut Output, start: usize) {
    if out.text.get(start..).is_some_and(|guess| !guess.contains('\n')) {
        out.text.truncate(start);
        out.text.push_str(UNKNOWN);
    }
}

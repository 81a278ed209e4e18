//! Renders strings with `${…}` and `%{…}` in them. Where a part is unknown the rest is still rendered,
//! as a draft, because a generated file names its providers whatever account it is for.

use hcl::edit::template::{Directive, Element, ForDirective, IfDirective, Strip, Template};

use super::evaluate::Evaluator;
use super::value::{Gap, Outcome, UNKNOWN, Value, check_size};

#[derive(Default)]
struct Draft {
    text: String,
    /// Why the text is not whole.
    gap: Option<Gap>,
}

impl Draft {
    /// An error outranks what is only unknown, for the sake of `try`. Rendering goes on after it too,
    /// since it is often only a credential that is not in the environment until the real run.
    fn note(&mut self, gap: Gap) {
        if self.gap.as_ref().is_none_or(|first| gap.is_error && !first.is_error) {
            self.gap = Some(gap);
        }
    }
}

/// The markers at the start and at the end of an element, which may ask for white space to go.
fn markers(element: &Element) -> (Strip, Strip) {
    match element {
        Element::Literal(_) => (Strip::None, Strip::None),
        Element::Interpolation(interpolation) => (interpolation.strip, interpolation.strip),
        Element::Directive(directive) => match &**directive {
            Directive::If(choice) => (choice.if_expr.strip, choice.endif_expr.strip),
            Directive::For(each) => (each.for_expr.strip, each.endfor_expr.strip),
        },
    }
}

/// A `~` takes the white space of one line only.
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
    pub fn template(&mut self, template: &Template) -> Outcome {
        // A string that is nothing but one interpolation has that value, whatever its type.
        if let Some(Element::Interpolation(only)) = template.as_single_element() {
            return self.value(&only.expr);
        }
        let mut draft = Draft::default();
        self.write(&mut draft, template, (Strip::None, Strip::None))?;
        match draft.gap {
            Some(gap) => Err(Gap { draft: Some(draft.text.into()), ..gap }),
            None => Ok(draft.text.into()),
        }
    }

    fn push(&self, draft: &mut Draft, text: &str) -> Outcome<()> {
        self.scope.budget().spend(text.len())?;
        check_size(draft.text.len() + text.len())?;
        draft.text.push_str(text);
        Ok(())
    }

    /// `around` are the markers before and after the template.
    fn write(
        &mut self,
        draft: &mut Draft,
        template: &Template,
        around: (Strip, Strip),
    ) -> Outcome<()> {
        let (mut before, budget) = (around.0, self.scope.budget());
        for (position, element) in template.iter().enumerate() {
            let after = template.get(position + 1).map_or(around.1, |next| markers(next).0);
            budget.step(|| match element {
                Element::Literal(literal) => self.push(draft, stripped(literal, (before, after))),
                Element::Interpolation(interpolation) => {
                    match self.value(&interpolation.expr).and_then(|value| value.as_text()) {
                        Ok(text) => self.push(draft, &text),
                        Err(gap) => {
                            self.push(draft, gap.draft.as_deref().unwrap_or(UNKNOWN))?;
                            draft.note(gap);
                            Ok(())
                        }
                    }
                }
                Element::Directive(directive) => match &**directive {
                    Directive::If(choice) => self.write_if(draft, choice),
                    Directive::For(each) => self.write_for(draft, each),
                },
            })?;
            before = markers(element).1;
        }
        Ok(())
    }

    fn write_if(&mut self, draft: &mut Draft, choice: &IfDirective) -> Outcome<()> {
        let IfDirective { if_expr, else_expr, endif_expr, .. } = choice;
        let condition = self.operand(&if_expr.cond_expr).and_then(|value| value.as_bool());
        let start = draft.text.len();
        if let Err(gap) = &condition {
            draft.note(gap.clone());
        }
        // Under an unknown condition both branches are written, so that neither's needs are missed.
        if condition != Ok(false) {
            let end = else_expr.as_ref().map_or(endif_expr.strip, |other| other.strip);
            self.write(draft, &if_expr.template, (if_expr.strip, end))?;
        }
        if let Some(other) = else_expr.as_ref().filter(|_| condition != Ok(true)) {
            self.write(draft, &other.template, (other.strip, endif_expr.strip))?;
        }
        if condition.is_err() {
            blur_within_line(draft, start);
        }
        Ok(())
    }

    fn write_for(&mut self, draft: &mut Draft, each: &ForDirective) -> Outcome<()> {
        let ForDirective { for_expr: head, endfor_expr, .. } = each;
        let names = (head.key_var.as_ref().map(|name| name.as_str()), head.value_var.as_str());
        let pairs = self.operand(&head.collection_expr).and_then(|collection| collection.pairs());
        let (start, is_unknown, budget) = (draft.text.len(), pairs.is_err(), self.scope.budget());
        // An unknown collection is taken to have one member.
        let pairs = pairs.unwrap_or_else(|gap| {
            draft.note(gap.clone());
            vec![(Value::Unknown(gap.clone()), Value::Unknown(gap))]
        });
        for pair in pairs {
            self.with_pair(names, pair, |this| {
                budget.step(|| this.write(draft, &head.template, (head.strip, endfor_expr.strip)))
            })?;
        }
        if is_unknown {
            blur_within_line(draft, start);
        }
        Ok(())
    }
}

/// The text from `start` on is a guess. Whole lines of it can stand, but inside one line it could
/// pass for a real name or version.
fn blur_within_line(draft: &mut Draft, start: usize) {
    if draft.text.get(start..).is_some_and(|guess| !guess.contains('\n')) {
        draft.text.truncate(start);
        draft.text.push_str(UNKNOWN);
    }
}

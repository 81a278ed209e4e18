use serde_json::json;

use super::*;

struct LocalsScope {
    locals: Locals,
    budget: Budget,
}

impl EvalScope for LocalsScope {
    fn budget(&self) -> &Budget {
        &self.budget
    }

    fn variable(&self, name: &str, member: Option<&str>) -> EvalResult {
        match name {
            "local" => self.locals.get(self, member),
            _ => Err(NoValue::unknown(format!("it uses `{name}`"))),
        }
    }

    fn call(&self, _: &str, _: &[Value]) -> EvalResult<Option<Value>> {
        Ok(None)
    }
}

/// Evaluates `local.it` in a file with this name and text.
fn evaluate_file(name: &str, source: &str) -> EvalResult {
    on_large_stack(|| {
        let schema = |kind: &str, key: &str| (kind.is_empty() && key == "locals").then_some(0);
        let locals = Locals::of(&parse_file(name, source.as_bytes(), schema).unwrap());
        LocalsScope { locals, budget: Budget::default() }.variable("local", Some("it"))
    })
    .unwrap()
}

fn with_locals(locals: &str) -> EvalResult {
    evaluate_file("a.hcl", &format!("locals {{\n{locals}\n}}"))
}

fn value_of(expression: &str) -> EvalResult {
    with_locals(&format!("it = {expression}"))
}

/// Each line is an expression, ` ==> `, and the JSON that Terragrunt renders for it.
const CASES: &str = include_str!("cases.txt");

#[test]
fn expressions_evaluate_as_in_terragrunt() {
    for (expression, expected) in CASES.lines().map(|line| line.split_once(" ==> ").unwrap()) {
        let value = value_of(expression).unwrap_or_else(|cause| panic!("{expression}: {cause:?}"));
        let expected: serde_json::Value = serde_json::from_str(expected).unwrap();
        assert_eq!(serde_json::Value::from(&value), expected, "{expression}");
    }
}

#[test]
fn heredocs_lose_their_indent_and_keep_their_escapes() {
    let heredoc = "<<EOT\na \\n $${b}\n%{ for x in [1, 2] ~}\n  ${x}\n%{ endfor ~}\nEOT";
    assert_eq!(value_of(heredoc), Ok("a \\n ${b}\n  1\n  2\n".into()));
    assert_eq!(value_of("<<-EOT\n    a\n      ${1}\n    EOT"), Ok("a\n  1\n".into()));
}

#[test]
fn json_has_templates_in_its_strings() {
    let file =
        json!({"locals": [{"//": 1, "tag": 2}, {"it": {"k${local.tag}": ["v${local.tag}"]}}]});
    assert_eq!(evaluate_file("a.hcl.json", &file.to_string()), Ok(json!({"k2": ["v2"]}).into()));
}

#[test]
fn an_unknown_affects_only_what_uses_it() {
    for expression in [
        r#"{ a = "x", b = run_cmd("date") }.a"#,
        r#"merge({ a = dependency.b.outputs.c }, { a = "x" })["a"]"#,
        r#"lookup({ a = "x" }, "a", later)"#,
        r#"true ? "x" : later"#,
        r#"later || true ? "x" : "y""#,
        r#"coalesce("", "x", later)"#,
        r#"[for each in ["x", later] : each][0]"#,
    ] {
        assert_eq!(value_of(expression), Ok("x".into()), "{expression}");
    }
    assert_eq!(with_locals("it = \"x\"\nbroken = local.absent\nloop = local.loop"), Ok("x".into()));
}

#[test]
fn what_is_unknown_is_never_guessed() {
    for expression in [
        r#"try(later.a, "x")"#,
        r#"try(run_cmd("date"), "x")"#,
        r#"can(later)"#,
        r#"later ? "x" : "y""#,
        r#""a${later}" == "a" ? "x" : "y""#,
        r#"[later] == ["x"]"#,
        r#"contains(["x", later], "y")"#,
        r#"coalesce(later, "x")"#,
        r#"merge({ a = "x" }, later).a"#,
        r#"upper("a${later}")"#,
        r#"provider::a::upper("x")"#,
    ] {
        let cause = value_of(expression).unwrap_err();
        assert!(!cause.is_error && cause.partial.is_none(), "{expression}: {cause:?}");
    }
}

#[test]
fn a_string_with_unknown_parts_has_partial_text() {
    for (expression, partial) in [
        (r#""a${later}b""#, "a?b"),
        (r#""a${local.absent}b""#, "a?b"),
        (r#"trimspace(format(" %s-%s", "a", "b${later}"))"#, "a-b?"),
        (r#"{ a = "a${later}" }.a"#, "a?"),
        (r#"jsonencode({ a = later, b = 1 })"#, r#"{"a":"?","b":1}"#),
        (r#""v%{ if later }1%{ else }2%{ endif }""#, "v?"),
        ("<<EOT\n%{ if later ~}\na\n%{ else ~}\nb\n%{ endif ~}\nEOT", "a\nb\n"),
        ("<<EOT\n%{ for each in later ~}\na ${each.b}\n%{ endfor ~}\nEOT", "a ?\n"),
    ] {
        let cause = value_of(expression).unwrap_err();
        assert_eq!(cause.partial.unwrap().replace(UNKNOWN, "?"), partial, "{expression}");
    }
}

#[test]
fn runaway_evaluation_hits_a_limit() {
    let chain = |count: usize, link: &str| {
        let links = (1..=count)
            .map(|n| format!("l{n} = {}\n", link.replace('@', &format!("local.l{}", n - 1))));
        format!("it = local.l{count}\nl0 = \"x\"\n{}", links.collect::<String>())
    };
    let loops = "it = [for a in range(1000) : [for b in range(1000) : [for c in range(1000) : 1 if false]][0]]";
    for (locals, reason) in [
        ("it = local.a\na = local.it".to_owned(), "refers to itself"),
        (chain(60, "\"${@}${@}\""), "larger than"),
        (chain(60, "flatten([@, @])"), "larger than"),
        (chain(300, "[@]"), "nests too deep"),
        (chain(5000, "@"), "nests too deep"),
        ("it = indent(1e15, \"\\n\")".to_owned(), "larger than"),
        (loops.to_owned(), "too much work"),
    ] {
        let cause = with_locals(&locals).and_then(|value| value.check_known()).unwrap_err();
        assert!(cause.reason.contains(reason), "{reason}: {cause:?}");
    }
}

//! The configuration file, `check-config` and `client-config`.

use crate::support::*;

async fn check(config: impl AsRef<[u8]>, more: &[&str]) -> process::Ran {
    let cli = Cli::new("contexts: {}").with("TF_TOKEN", "from-environment");
    cli.write("config.yaml", config);
    cli.write("token", "from-file\n");
    cli.run(&[&["check-config", "--data-dir", "/data"], more].concat()).await
}

const EXAMPLE: &str = "
auth:
  tokens: [{name: ci, token: {env: TF_TOKEN}, contexts: [team]}]
contexts:
  default:
    policy: {deny: ['cozy:drive@3.1.1']}
    terraform: [https://public.test]
  team:
    hosts: [Team.test]
    parent: https://:inline-secret@central.test/c/team
    policy: {allow: ['terraform:*/acme/*'], min_age: 7d}
    terraform:
      - url: https://corp.test
        serves: [corp.test, public.test]
        auth: {bearer: {file: token}}
        on_error: Next
";

#[tokio::test]
async fn check_config_prints_the_effective_hierarchy_without_secrets() {
    let expected = "\
The configuration is valid.
store: /data/store
access: token ci (team)

context team
  hosts: team.test
  deny: cozy:drive@3.1.1
  min_age: 7d
  allow: terraform:*/acme/*
  terraform:
    1. https://corp.test  (name: corp.test; serves: corp.test, public.test; auth: bearer ***; on_error: next)
    2. https://central.test/c/team  (name: central.test/c/team; parent: true; serves: *; auth: basic ***)
    3. https://public.test  (name: public.test; serves: public.test)
  celerity:
    1. https://central.test/c/team  (name: central.test/c/team; parent: true; auth: basic ***)
";
    for form in untidy(EXAMPLE).into_iter().chain([EXAMPLE.into()]) {
        assert!(check(form, &["--context", "team"]).await.expect(0).out.starts_with(expected));
    }
    let json = check(EXAMPLE, &["--json"]).await.expect(0);
    assert_eq!(json.json()["contexts"]["team"]["terraform"][2]["url"], "https://public.test");
    assert!(
        ["from-environment", "from-file", "inline-secret"]
            .iter()
            .all(|secret| !json.all().contains(secret))
    );
}

#[tokio::test]
async fn the_public_upstreams_apply_only_when_none_is_named() {
    let count = async |config: &str, flags: &[&str]| {
        let default = check(config, &[&["--json"], flags].concat()).await.expect(0).json()["contexts"]["default"].take();
        ["terraform", "celerity", "cozy", "influxdb"]
            .map(|ecosystem| default[ecosystem].as_array().unwrap().len())
    };
    assert_eq!(count("", &[]).await, [2, 1, 1, 1]);
    assert_eq!(count("# nothing yet\ncache: {ttl: 1h}", &[]).await, [2, 1, 1, 1]);
    assert_eq!(count("contexts: {team: }", &[]).await, [0; 4]);
    assert_eq!(count("registries:\n", &[]).await, [0; 4]);
    assert_eq!(count("contexts:\n", &[]).await, [0; 4]);
    assert_eq!(count("registries: [https://cozy.test]", &[]).await, [0, 0, 1, 0]);
    assert_eq!(count("", &["--parent", "https://central.test"]).await, [1; 4]);
}

#[tokio::test]
async fn a_mistake_names_its_line_and_exits_2() {
    let upstream = |list: &str, keys: &str| {
        format!("contexts:\n  default:\n    {list}:\n      - url: https://a.test\n        {keys}")
    };
    for (config, line, message) in [
        ("offline: true\nlisen: {}".to_owned(), 2, "unknown key `lisen`; did you mean `listen`?"),
        ("cache:\n  TTL: 5m".into(), 2, "did you mean `ttl`?"),
        (upstream("terraform", "on_eror: next"), 5, "did you mean `on_error`?"),
        (upstream("terraform", "on_error: nxt"), 5, "did you mean `next`?"),
        (upstream("terraform", "auth: {bearer: {env: UNSET}}"), 5, "UNSET is not set"),
        (upstream("terraform", "auth: {bearer: {file: nowhere}}"), 5, "cannot read"),
        (upstream("terraform", "auth: {bearer: a, api_key: b}"), 5, "exactly one"),
        (upstream("terraform", "auth: {bearer: 123456}"), 5, "put it in quotes"),
        (upstream("terraform", "auth: hunter2"), 5, ""),
        (upstream("terraform", "trusted_keys: [72D7468F]"), 5, "full key fingerprint"),
        (upstream("terraform", "serves: ['https://b.test']"), 5, "without a scheme"),
        (
            upstream("terraform", "name: a.test\n      - url: https://me:hunter2@a.test"),
            6,
            "line 4 with different credentials",
        ),
        (
            upstream("cozy", "name: a.test\n      - {url: 'https://a.test', on_change: accept}"),
            6,
            "a different `on_change`",
        ),
        (upstream("terraform", "trusted_keys: []"), 4, "names no key"),
        (upstream("terraform", "serves: b.test"), 5, "expected a list"),
        ("offline: true\nparent:\n".into(), 2, ""),
        (upstream("cozy", "signatures: required"), 5, "applies to Terraform and Celerity"),
        (
            "contexts:\n  default:\n    influxdb: ['s3://bucket/index.json']".into(),
            3,
            "the scheme `s3` is not supported",
        ),
        (
            "contexts:\n  default:\n    cozy: ['file:///srv/cozy']".into(),
            3,
            "the scheme `file` is not supported",
        ),
        ("contexts:\n  default:\n    cozy: [cozy.test]".into(), 3, "must start with https://"),
        (
            "contexts:\n  a: {hosts: [x.test]}\n  b: {hosts: [X.test]}".into(),
            3,
            "already selects the context `a`",
        ),
        ("contexts:\n  a/b: {}".into(), 2, "cannot name a context"),
        (
            "contexts:\n  default:\n    policy:\n      deny: [hashicorp/aws]".into(),
            4,
            "does not start with terraform:",
        ),
        ("\ncache: {ttl: soon}".into(), 2, "not a duration"),
        ("\nstore: {max_size: lots}".into(), 2, "not a size"),
        ("store:\n  url: s3://bucket\n  options: {regoin: x}".into(), 3, "did you mean `region`?"),
        ("listen: {http: everywhere}".into(), 1, "not an address"),
        ("\nauth: {}".into(), 2, "lets nobody in"),
        ("offline: true\nauth:\ncontexts: {}".into(), 2, "lets nobody in"),
        (
            "auth:\n  tokens: [{name: a, token: hunter2, contexts: [defualt]}]".into(),
            2,
            "did you mean `default`?",
        ),
        (
            "auth:\n  oidc: [{issuer: 'https://gitlab.com', audience: m}]".into(),
            2,
            "narrow it with `claims`",
        ),
        ("offline: true\noffline: false".into(), 2, "offline"),
        ("auth: {tokens: [{token: hunter2}\noffline: true".into(), 2, ""),
    ] {
        let refused = check(&config, &[]).await.expect(2);
        assert!(
            refused.err.contains(&format!("config.yaml, line {line}: "))
                && refused.err.contains(message),
            "{config}\n{}",
            refused.err
        );
        assert!(!refused.all().contains("hunter2"), "{}", refused.err);
    }
    assert_has(check(b"# caf\xE9\n", &[]).await.expect(2).err, "line 1 is not UTF-8");
    assert_has(check("", &["--context", "nobody"]).await.expect(2).err, "no context `nobody`");
    assert_has(
        check("", &["--config", "missing.yaml"]).await.expect(2).err,
        "cannot read missing.yaml",
    );
}

#[tokio::test]
async fn client_config_prints_what_each_client_needs() {
    let registry = Registry::start().await;
    registry.api.edit_json("/.well-known/terraform.json", |services| {
        (services["tfe.v2"], services["login.v1"]) =
            ("/api/${v2}/".into(), serde_json::json!({"token": "/oauth/token", "ports": [1, 2]}));
    });
    let (url, host) = (&registry.api.url, registry.api.address);
    let cli = Cli::new(&format!(
        "listen: {{http: ':8080', https: ':8443'}}\ncontexts: {{team: {{terraform: ['{url}']}}}}"
    ));
    let print = async |kind: &str, more: &[&str]| {
        cli.ok(&[&["client-config", kind], more].concat()).await.out
    };
    let expected = format!(
        r#"# Add to ~/.terraformrc (OpenTofu: ~/.tofurc).
host "{host}" {{
  services = {{
    "tfe.v2" = "{url}/api/$%7Bv2%7D/"
    "login.v1" = {{
      "token" = "{url}/oauth/token"
      "ports" = [1, 2]
    }}
    "providers.v1" = "http://127.0.0.1:8080/c/team/terraform/providers/{host}/"
    "modules.v1" = "http://127.0.0.1:8080/c/team/terraform/modules/{host}/"
  }}
}}
"#
    );
    assert_eq!(print("terraform", &["--context", "team"]).await, expected);
    let mirror = print("terraform-mirror", &[]).await;
    assert!(
        mirror.contains("url = \"https://127.0.0.1:8443/terraform/mirror/\"")
            && mirror.contains("data/tls/ca.pem"),
        "{mirror}"
    );
    let elsewhere = ["--offline", "--url", "https://m.test/"];
    assert_has(
        print("bluelink", &elsewhere).await,
        "bluelink plugins install m.test/NAMESPACE/NAME@VERSION",
    );
    let stack = print("cozy", &elsewhere).await;
    assert_has(&stack, "registries:\n  team:\n    - https://m.test/c/team/cozy/\n");
    assert_has(&stack, "\n  default:\n    - https://m.test/cozy/~fallback/\n");
    assert_has(
        print("cozy", &["--offline", "--url", "https://m.test/", "--context", "team"]).await,
        "registries:\n  default:\n    - https://m.test/c/team/cozy/\n",
    );
    assert_has(
        print("influxdb", &elsewhere).await,
        "export REGISTRY_INDEX_URL='https://m.test/influxdb/index.json'",
    );
    assert!(!cli.path("data").exists());
}

#[tokio::test]
async fn every_example_in_the_docs_is_valid() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = files_under(&root.join("docs"))
        .into_iter()
        .chain([root.join("README.md")])
        .filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    let text: String = pages.map(|page| std::fs::read_to_string(page).unwrap()).collect();
    let examples: Vec<&str> = text
        .split("```yaml\n# plugmirror.yaml\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    assert!(examples.len() >= 5);
    let (authority, cli) = (
        pki::Authority::new("docs"),
        Cli::new("contexts: {}").with("CI_TOKEN", "a").with("REGISTRY_TOKEN", "b"),
    );
    let (certificate, key) = authority.issue();
    for (name, content) in [
        ("tls.crt", &certificate),
        ("tls.key", &key),
        ("corp-ca.pem", &authority.pem()),
        ("secrets/token", &"c".into()),
        ("secrets/deploy-key", &"d".into()),
        ("known_hosts", &"e".into()),
    ] {
        cli.write(name, content);
    }
    for example in examples {
        cli.write("config.yaml", example);
        let checked = cli.run(&["check-config"]).await;
        assert_eq!(checked.code, 0, "{example}\n{}", checked.err);
    }
}

#[tokio::test]
async fn what_is_hardly_meant_is_pointed_out() {
    let cli = Cli::new(
        "contexts: {}\nstore: {max_size: 200}\nauth: {tokens: [{name: ci, token: '${CI_TOKEN}'}]}",
    );
    let warnings = cli.ok(&["check-config"]).await.err;
    assert_has(&warnings, "line 2: this is 200 bytes");
    assert_has(&warnings, "line 3: this secret is taken literally");
    cli.serve().await.stop().await;
    assert_has(cli.ok(&["verify"]).await.err, "is empty");

    cli.write("plugmirror.yaml", "contexts: {}");
    let mut unnamed = cli.command(&["check-config"]);
    let ran = process::finish(unnamed.env_remove("PLUGMIRROR_CONFIG")).await;
    assert_has(ran.expect(0).err, "plugmirror.yaml is not read");

    let misplaced = Cli::new("contexts: {}\npolicy: {min_age: 7d}");
    assert_has(misplaced.run(&["check-config"]).await.expect(2).err, "belongs in a context");
}

//! Warnings of rules and settings that cannot do what they seem to.

use super::*;

const LISTS: &str = "terraform: ['https://tf.test'], git: ['https://git.test']";

async fn warnings(config: &str) -> String {
    Cli::new(config).ok(&["check-config"]).await.err
}

fn ruled(policy: &str) -> String {
    format!("contexts: {{default: {{{LISTS}, policy: {{{policy}}}}}}}")
}

#[tokio::test]
async fn a_rule_that_can_do_nothing_is_named() {
    for (policy, expected) in [
        ("deny: ['terraform:acme/cloud@5.1.0, 5.2.0']", "no version is all of `5.1.0, 5.2.0`"),
        ("allow: ['module:a/b/c@>= 2, < 1']", "matches nothing"),
        ("deny: ['git:git.test/a/b@>= 2.0.0, < 1.0.0']", "matches nothing"),
        ("deny: ['terraform:tf.tset/acme/cloud']", "no upstream serves a host `tf.tset`"),
        ("deny: ['git:git.test/acme']", "write `git:git.test/acme/*`"),
        ("deny: ['cozy:drive']", "there is no cozy upstream"),
        ("allow: ['terraform:acme/cloud'], deny: ['terraform:acme/*']", "`deny` wins"),
        ("approve: ['terraform:acme/cloud@1.0.0']", "there is no `min_age`"),
        (
            "min_age: 1d, approve: ['terraform:a/b@1.0.0'], deny: ['terraform:a/b@< 2']",
            "`deny` wins",
        ),
        (
            "min_age: 1d, approve: ['terraform:a/b@1.0.0'], allow: ['terraform:c/*']",
            "not on the allow list",
        ),
    ] {
        let said = warnings(&ruled(policy)).await;
        assert!(said.contains("line 1") && said.contains(expected), "{policy}: {said}");
    }
}

#[tokio::test]
async fn so_is_a_setting_or_a_context() {
    let upstream = |more| {
        format!("contexts: {{default: {{terraform: [{{url: 'https://tf.test', {more}}}]}}}}")
    };
    let beside = |setting| format!("{}\n{setting}", ruled(""));
    for (config, expected) in [
        ("contexts: {default: {policy: {min_age: 7d}}}".into(), "`default` has no upstream"),
        ("contexts: {}".into(), "`default` has no upstream"),
        (
            format!("contexts: {{default: {{{LISTS}}}, team: {{inherit: false}}}}"),
            "`team` has no upstream",
        ),
        (upstream("on_error: next"), "no upstream comes after"),
        (upstream("owns: ['cozy:drive']"), "`owns` protects nothing"),
        (upstream("owns: [other.test/acme/x]"), "`owns` protects nothing"),
        (beside("auth: {tokens: [{name: ci, token: a, contexts: []}]}"), "opens no context"),
        (beside("egress: {proxy: 'http://proxy.test', no_proxy: ['*']}"), "`proxy` does nothing"),
        (beside("store: {local_size: 1GiB}"), "the store is no bucket"),
        (beside("egress: {no_proxy: [a.test]}"), "no proxy is set"),
        (beside("offline: true\nstore: {max_size: 1GiB}"), "nothing is evicted offline"),
    ] {
        assert_has(warnings(&config).await, expected);
    }
}

#[tokio::test]
async fn sound_rules_get_no_warning() {
    let policy = "allow: ['terraform:acme/*', 'git:*'], min_age: 1d, approve: ['terraform:acme/a@2.0.0'], \
                  deny: ['terraform:tf.test/acme/a@>= 1, < 2', 'terraform:acme/b', 'git:git.test/a/b@main']";
    let lent = format!("contexts: {{default: {{policy: {{{policy}}}}}, team: {{{LISTS}}}}}");
    for config in [ruled(policy), lent] {
        assert_eq!(warnings(&config).await, "");
    }
}

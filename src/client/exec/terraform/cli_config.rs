//! Renders a tool's CLI configuration under `exec`: the user's, plus the mirror's `host` blocks.
//!
//! With `TF_CLI_CONFIG_FILE` set, a tool reads no other file, so this file merges all of the
//! user's. A tool that cannot parse or decode its configuration only warns, and then bypasses the
//! mirror. So the user's text is never copied: each setting is rendered from its parsed value.

use crate::client::user::settings::{CliSettings, labelled};
use crate::client::user::syntax::{CliValue, Fields, list};
use crate::ecosystems::terraform::other_services::without_registry;
use crate::ecosystems::terraform::setup::{
    HostBlocks, hcl_value, quoted, render_host_blocks, unicode_host,
};

pub fn render(settings: &CliSettings, mirror_blocks: &HostBlocks) -> String {
    let comment =
        |text: &String| text.replace(|c: char| c.is_control() || c == '\u{E123}', " ") + "\n";
    let mut text: String = settings.comments.iter().map(comment).collect();
    for (name, node) in &without_repeats(&settings.others) {
        match labelled(node).filter(|_| name == "oci_credentials") {
            Some(all) => text.extend(all.iter().map(|(host, body)| named_block(name, host, body))),
            None => text += &setting(name, node, ""),
        }
    }
    for (host, token) in &settings.tokens {
        let token =
            token.iter().map(|token| ("token".into(), CliValue::Plain(token.reveal().into())));
        text += &named_block("credentials", &unicode_host(host), &token.collect());
    }
    if let Some((name, arguments)) = &settings.helper {
        text += &named_block("credentials_helper", name, &vec![("args".into(), list(arguments))]);
    }
    if let Some(methods) = &settings.installation {
        let methods =
            methods.iter().map(|(kind, body)| (kind.clone(), CliValue::Block(body.clone())));
        text += &block("provider_installation", &methods.collect(), "");
    }
    // Each host gets one block: given two that spell the host differently, a tool may use either.
    let mut hosts = mirror_blocks.clone();
    for (host, users_services) in settings.hosts.clone() {
        match hosts.get_mut(&host) {
            Some(services) => services.extend(without_registry(users_services)),
            None => drop(hosts.insert(host, users_services)),
        }
    }
    text + &render_host_blocks(&hosts)
}

fn named_block(kind: &str, label: &str, body: &Fields) -> String {
    block(&format!("{kind} {}", quoted(label)), body, "")
}

fn block(title: &str, body: &Fields, indent: &str) -> String {
    let inner = format!("{indent}  ");
    let line = |(name, node): &(String, CliValue)| setting(name, node, &inner);
    let lines: String = without_repeats(body).iter().map(line).collect();
    format!("{indent}{title} {{\n{lines}{indent}}}\n")
}

/// Merges repeated settings as Terraform does: lists are joined, and otherwise the last one wins.
/// OpenTofu would ignore a file with a repeated setting. Both tools allow repeated blocks.
fn without_repeats(body: &Fields) -> Fields {
    let mut merged_body = Fields::new();
    for (name, node) in body.iter().cloned() {
        let is_block = |node: &CliValue| matches!(node, CliValue::Block(_));
        let earlier =
            merged_body.iter_mut().find(|(key, earlier)| *key == name && !is_block(earlier));
        match (earlier.filter(|_| !is_block(&node)), node) {
            (Some((_, CliValue::List(earlier))), CliValue::List(more)) => earlier.extend(more),
            (Some((_, earlier)), node) => *earlier = node,
            (None, node) => merged_body.push((name, node)),
        }
    }
    merged_body
}

fn setting(name: &str, node: &CliValue, indent: &str) -> String {
    let is_word = name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_')
        && !matches!(name, "" | "true" | "false");
    let name = if is_word { name.to_owned() } else { quoted(name) };
    match node {
        CliValue::Block(body) => block(&name, body, indent),
        _ => format!("{indent}{name} = {}\n", hcl_value(&node.to_json(), indent)),
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn merged(files: &[&str]) -> CliSettings {
        let mut settings = CliSettings::default();
        files.iter().for_each(|file| settings.add(Path::new("/home/rc"), &Ok((*file).to_owned())));
        settings
    }

    #[test]
    fn files_are_merged_as_the_tools_merge_them() {
        let settings = merged(&[
            r#"plugin_cache_dir = "first" disable_checkpoint = true
               registry_protocols { retry_count = 1 }
               credentials "A.test:443" { token = "early" }
               provider_installation { direct {} }
               oci_default_credentials { docker_style_config_files = ["auth.json"] }"#,
            r#"{"plugin_cache_dir": "second", "disable_checkpoint": false, "ProviderInstallation": 1,
                "registry_protocols": {"retry_count": 2, "request_timeout_seconds": 30},
                "credentials": [{"a.test": [{"token": "late"}]}],
                "oci_credentials": {"b.test": {"username": "me"}},
                "provider_installation": [{"filesystem_mirror": [{"path": "/"}]}]}"#,
        ]);
        let text = render(&settings, &HostBlocks::new());
        let expected = r#"plugin_cache_dir = "first"
            registry_protocols { request_timeout_seconds = 30 retry_count = 1 }
            oci_credentials "b.test" { username = "me" }
            disable_checkpoint = true
            oci_default_credentials { docker_style_config_files = ["/home/auth.json"] }
            credentials "a.test" { token = "late" }
            provider_installation { direct { } }"#;
        assert!(text.split_whitespace().eq(expected.split_whitespace()), "{text}");
        assert_eq!(settings.timeout(), Some(30));
    }

    #[test]
    fn no_setting_is_repeated() {
        let settings = merged(&[r#"a_b = 1 a_b = 2
            provider_installation { direct { exclude = ["a/b"] exclude = ["c/d"] } direct {} }"#]);
        let text: String = render(&settings, &HostBlocks::new()).split_whitespace().collect();
        assert_eq!(text, r#"a_b=2provider_installation{direct{exclude=["a/b","c/d"]}direct{}}"#);
    }

    #[test]
    fn a_file_with_a_value_of_the_wrong_type_is_left_out_whole() {
        for wrong in [
            "disable_checkpoint = \"yes\"",
            "plugin_cache_dir = [1]",
            "Host = \"a\"",
            "host \"a.test\" { services = \"b\" }",
            "credentials { token = \"a\" }",
            "providers { a = true }",
        ] {
            let settings = merged(&[&format!("credentials \"a.test\" {{}}\n{wrong}")]);
            assert!(settings.tokens.is_empty(), "{wrong}");
            assert!(settings.error.unwrap().contains("wrong type"), "{wrong}");
        }
    }
}

//! The logins in `.netrc`, which the tools use for archives, and git for repositories.

use std::collections::BTreeMap;

use crate::base::{Secret, normal_host, read_text_file};
use crate::config::{Environment, Login};

/// Most users have no such file, so one that cannot be read counts as empty. Blocks.
pub fn read(environment: &Environment) -> BTreeMap<String, Login> {
    let path = environment.path("NETRC").unwrap_or_else(|| environment.home().join(".netrc"));
    parse(&read_text_file(&path).unwrap_or_default())
}

/// The `default` entry is left out, since it would go to any host that a registry names.
fn parse(source: &str) -> BTreeMap<String, Login> {
    let mut entries = Vec::<[&str; 3]>::new();
    let mut key = None;
    let mut is_in_macro = false;
    for line in source.lines() {
        is_in_macro &= !line.trim().is_empty();
        for word in line.split_whitespace() {
            match (key.take(), entries.last_mut()) {
                _ if is_in_macro => break,
                (None, _) if word.starts_with('#') => break,
                (None, _) if word == "default" => entries.push([""; 3]),
                (None, _) => key = Some(word),
                (Some("machine"), _) => entries.push([word, "", ""]),
                (Some("login"), Some([_, login, _])) => *login = word,
                (Some("password"), Some([_, _, password])) => *password = word,
                (Some(other), _) => is_in_macro = other == "macdef",
            }
        }
    }
    let login = |[host, username, password]: [&str; 3]| {
        let login = Login { username: Secret::new(username), password: Secret::new(password) };
        Some((normal_host(host)?, login))
    };
    // Of two entries for one host, the first counts.
    entries.into_iter().rev().filter_map(login).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_named_host_has_its_first_login() {
        let logins = parse(
            "# machine c.test\nmachine A.test login one\n  password #1 # old\nmacdef init\nmachine d.test\n\n\
             machine b.test:8443 account x password 2 machine a.test login late\ndefault login any password 3",
        );
        let shown = |(host, login): (&String, &Login)| {
            format!("{host} {}:{}", login.username.reveal(), login.password.reveal())
        };
        assert_eq!(Vec::from_iter(logins.iter().map(shown)), ["a.test one:#1", "b.test:8443 :2"]);
    }
}

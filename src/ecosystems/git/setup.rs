//! The git configuration that points a client at a shared mirror.

use super::rules::{self, section};
use crate::ecosystems::common::{ClientSetup, Destination};

pub const CLIENT: ClientSetup = ClientSetup {
    name: "git",
    help: "git, for modules that come from a repository",
    title: "git",
    http_warning: None,
    needs_own_host: false,
    quick_start: None,
    snippet: |to| Box::pin(configuration(to)),
};

pub async fn configuration(to: Destination<'_>) -> String {
    let url_map = to.mirror.repositories.url_map(to.lookup).await;
    let redirects = rules::usual(&url_map);
    if redirects.is_empty() {
        return "# This context has no git upstream.\n".to_owned();
    }
    let mut text =
        "# Add to ~/.gitconfig, above any rule of your own for these hosts.\n".to_owned();
    let whole_hosts: Vec<_> =
        url_map.served.hosts.keys().map(|host| (host.clone(), String::new())).collect();
    let mut all_starts = Vec::new();
    for (host, path) in if to.git_prefixes.is_empty() { &whole_hosts } else { to.git_prefixes } {
        let own = redirects.iter().filter(|redirect| redirect.host == *host);
        let starts: Vec<_> = own.map(|redirect| format!("{}{path}", redirect.from)).collect();
        let rules: Vec<_> = starts.iter().map(|start| ("insteadOf", start.as_str())).collect();
        text += &section("url", Some(&format!("{}/git/{host}/{path}", to.base)), &rules);
        all_starts.extend(starts);
    }
    let header = [("extraHeader", "Authorization: Bearer YOUR_MIRROR_TOKEN")];
    text += to.if_auth(&section("http", Some(&format!("{}/git/", to.base)), &header));
    text += "# Pushes still go to the hosts themselves.\n";
    for start in &all_starts {
        text += &section("url", Some(start), &[("pushInsteadOf", start)]);
    }
    text
}

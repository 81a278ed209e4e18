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
    for host in url_map.served.hosts.keys() {
        let own = redirects.iter().filter(|redirect| redirect.host == *host);
        let starts: Vec<_> = own.map(|redirect| ("insteadOf", redirect.from.as_str())).collect();
        text += &section("url", Some(&format!("{}/git/{host}/", to.base)), &starts);
    }
    let header = [("extraHeader", "Authorization: Bearer YOUR_MIRROR_TOKEN")];
    text += to.if_auth(&section("http", Some(&format!("{}/git/", to.base)), &header));
    text += "# Pushes still go to the hosts themselves.\n";
    for redirect in &redirects {
        text += &section("url", Some(&redirect.from), &[("pushInsteadOf", &redirect.from)]);
    }
    text
}

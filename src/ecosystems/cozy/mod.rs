//! The Cozy apps registry. In other ecosystems one upstream owns all versions of a name. Here, as
//! in cozy-stack, a version that one upstream lacks may come from the next.

mod apps;
mod assets;
mod channel;
mod latest;
mod lists;
mod publish;
mod routes;
mod slug;
mod stack;
mod upstream;

use crate::config::{EcosystemSettings, WEB_SCHEMES};
use crate::ecosystems::common::{Ecosystem, Packages};

pub static ECOSYSTEM: Ecosystem = Ecosystem {
    settings: &SETTINGS,
    packages: &[&APPS],
    route: routes::route,
    answer: |call, path| Box::pin(routes::answer(call, path)),
    token_header: None,
    clients: &[stack::CLIENT],
    import_folder: None,
};

static SETTINGS: EcosystemSettings = EcosystemSettings {
    name: slug::ECOSYSTEM_NAME,
    title: "Cozy",
    kinds: &[slug::APP],
    public_upstreams: &["https://apps-registry.cozycloud.cc"],
    schemes: WEB_SCHEMES,
    upstream_keys: &["publish"],
    normalise_url: |url| url.set_query(None),
};

static APPS: Packages = Packages {
    protocol: &upstream::PROTOCOL,
    name: slug::name,
    is_yanked: |_| false,
    takes_prereleases: true,
    client_rule: |text| (text == "*").then_some(channel::latest_stable),
    read_related: |mirror, lookup, release, _| {
        Box::pin(assets::read_companions(mirror, lookup, release))
    },
};

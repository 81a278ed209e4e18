//! The mirror as cozy-stack sees it, which asks its `default` registries after each context's own.

use super::*;

/// The stack's registries for a context, from the block that `client-config` prints.
async fn registries(mirror: &Mirror, context: &str) -> Vec<Client> {
    let block = mirror.cli.ok(&["client-config", "cozy", "--url", &mirror.base]).await.out;
    let url = |name| block.split_once(&format!("\n  {name}:\n    - "))?.1.lines().next();
    let mut urls: Vec<&str> = [context, "default"].into_iter().filter_map(url).collect();
    urls.dedup();
    urls.iter().map(|url| Client::new(&format!("{url}registry"))).collect()
}

/// Only a 404 moves the stack on.
async fn look_up(registries: &[Client], path: &str) -> u16 {
    for registry in registries {
        match registry.get(path).await.status {
            404 => {}
            status => return status,
        }
    }
    404
}

/// The first registry that lists a slug supplies the app.
async fn listed(registries: &[Client], path: &str) -> Vec<String> {
    let mut apps = std::collections::BTreeMap::new();
    for registry in registries {
        let list = registry.json(path).await;
        for app in list.get("data").unwrap_or(&list).as_array().unwrap() {
            apps.entry(app["slug"].to_string()).or_insert(app["editor"].to_string());
        }
    }
    apps.iter().map(|(slug, editor)| format!("{slug} {editor}").replace('"', "")).collect()
}

async fn contexts() -> (Registry, Registry, Mirror) {
    let (private, public) = (Registry::start().await, Registry::start().await);
    publish(&private, "payroll", "konnector", "Corp");
    for slug in ["payroll", "pay-slips", "drive", "games"] {
        publish(&public, slug, "webapp", "Public");
    }
    public.publish(Eco::Cozy, "payroll", "6.6.6", "public");
    public.api.set("/registry/payroll/1.0.0/icon", Script::bytes("public"));
    public.api.set("/registry/maintenance", Script::json(&json!([{"slug": "games"}])));
    let owning = private.upstream(Eco::Cozy, "owns: ['pay*']");
    let config = format!(
        "contexts: {{default: {{cozy: ['{}']}}, corp: {{cozy: [{owning}], policy: {{deny: ['cozy:games']}}}}, \
         builds: {{policy: {{allow: ['terraform:*']}}}}}}",
        public.api.url
    );
    let mirror = Mirror::start(&config).await;
    (private, public, mirror)
}

#[tokio::test]
async fn an_owned_or_denied_app_stops_the_stacks_walk_also_behind_a_child() {
    let (_private, _public, parent) = contexts().await;
    let base = &parent.base;
    let tiers =
        format!("contexts: {{default: {{parent: '{base}'}}, corp: {{parent: '{base}/c/corp'}}}}");
    for mirror in [&parent, &Mirror::start(&tiers).await] {
        let corp = registries(mirror, "corp").await;
        for (path, status) in [
            ("/payroll/1.0.0", 200),
            ("/drive/stable/latest", 200),
            ("/payroll/6.6.6", 410),
            ("/payroll/1.0.0/icon", 410),
            ("/pay-slips", 410),
            ("/pay-slips/stable/latest", 410),
            ("/games/1.0.0", 403),
        ] {
            assert_eq!(look_up(&corp, path).await, status, "{path}");
        }
        assert_eq!(look_up(&registries(mirror, "default").await, "/payroll/6.6.6").await, 200);
    }
    assert_eq!(look_up(&registries(&parent, "corp").await, "/nothing").await, 404);
}

#[tokio::test]
async fn the_stacks_lists_show_a_context_only_its_own_apps() {
    let (_private, _public, mirror) = contexts().await;
    let corp = registries(&mirror, "corp").await;
    assert_eq!(listed(&corp, "/").await, ["drive Public", "payroll Corp"]);
    assert_eq!(listed(&corp, "/?filter[type]=webapp").await, ["drive Public"]);
    assert!(listed(&corp, "/maintenance").await.is_empty());
    assert_eq!(look_up(&registries(&mirror, "builds").await, "/drive/1.0.0").await, 403);
    assert_eq!(slugs(&mirror, "").await.len(), 4);
    assert!(!mirror.get("/").await.text().contains("corp"));
}

#[tokio::test]
async fn a_context_that_does_not_inherit_gets_nothing_from_default() {
    let (private, public, mirror) = contexts().await;
    let (own, default) = (&private.api.url, &public.api.url);
    let contexts =
        format!("default: {{cozy: ['{default}']}}, corp: {{cozy: ['{own}'], inherit: false}}");
    mirror.reload_with(&format!("contexts: {{{contexts}}}")).await;
    let corp = registries(&mirror, "corp").await;
    assert_eq!(look_up(&corp, "/drive/stable/latest").await, 410);
    assert_eq!(listed(&corp, "/").await, ["payroll Corp"]);
}

#[tokio::test]
async fn apps_are_in_the_order_that_the_stack_sorts_them_in() {
    let (first, _second, mirror) = two().await;
    publish(&first, "short", "webapp", "Cozy");
    publish(&first, "long", "webapp", "Cozy Cloud");
    assert_eq!(slugs(&mirror, "sort=editor").await, ["long", "short"]);
}

//! A pin's evidence only grows, and each context is served the newest that it trusts.

use crate::support::keys::SigningKey;
use crate::support::registry::Published;
use crate::support::*;

const SIGNED: [Eco; 2] = [Eco::Provider, Eco::Celerity];

struct Rotation {
    eco: Eco,
    registry: Registry,
    published: Published,
    keys: [SigningKey; 2],
    /// The contexts `old` and `new` trust one key each, and `default` trusts any.
    config: String,
}

impl Rotation {
    async fn before(eco: Eco) -> Rotation {
        let registry = Registry::start().await;
        let published = registry.publish(eco, "demo", "1.0.0", "one");
        let keys = [registry.key.clone(), SigningKey::generate()];
        let [old, new] = keys
            .each_ref()
            .map(|key| registry.lists(&format!("trusted_keys: ['{}']", key.fingerprint())));
        let any = registry.lists("");
        let config = format!("contexts: {{default: {{{any}}}, old: {{{old}}}, new: {{{new}}}}}");
        Rotation { eco, registry, published, keys, config }
    }

    fn rotate(&mut self) {
        self.registry.key = self.keys[1].clone();
        self.registry.sign_again(self.eco, "demo", "1.0.0", &self.published);
    }

    /// Installs in `context`, and says under which of the two keys the release is served there.
    async fn key_in(&self, mirror: &Mirror, context: &str) -> usize {
        let client = mirror.context(context);
        assert_eq!(client.install(self.eco, "demo", "1.0.0").await.unwrap(), b"one");
        let located = client.locate(self.eco, "demo", "1.0.0").await.unwrap();
        let key =
            self.keys.iter().position(|key| located.answer.text().contains(&key.id())).unwrap();
        let (folder, _) = located.url.rsplit_once('/').unwrap();
        let signature = client.get(&format!("{folder}/SHA256SUMS.sig")).await.body;
        assert_has(hex::encode_upper(signature), self.keys[key].fingerprint());
        key
    }

    async fn keys_in_each_context(&self, mirror: &Mirror) -> [usize; 3] {
        [
            self.key_in(mirror, "new").await,
            self.key_in(mirror, "old").await,
            self.key_in(mirror, "default").await,
        ]
    }
}

#[tokio::test]
async fn a_new_key_serves_its_context_and_takes_nothing_from_another() {
    for eco in SIGNED {
        let mut rotation = Rotation::before(eco).await;
        let mirror = Mirror::start(&rotation.config).await;
        assert_eq!(rotation.key_in(&mirror, "old").await, 0);
        mirror.context("new").install(eco, "demo", "1.0.0").await.unwrap_err();
        rotation.rotate();
        mirror.advance(PAST_TTL);
        assert_eq!(rotation.keys_in_each_context(&mirror).await, [1, 0, 1]);

        // The pin vouches for the file when it is fetched again, though upstream's key is another.
        mirror.evict_all();
        assert_eq!(rotation.key_in(&mirror, "old").await, 0);
        rotation.registry.stop();
        let mirror = mirror.restart().await;
        assert_eq!(rotation.keys_in_each_context(&mirror).await, [1, 0, 1]);
        mirror.cli.ok(&["verify"]).await;
    }
}

#[tokio::test]
async fn bundles_carry_later_evidence_also_to_a_store_that_has_the_pin() {
    for eco in SIGNED {
        let mut rotation = Rotation::before(eco).await;
        let outside = Mirror::start(&rotation.config).await;
        let inside = Cli::new(&format!("offline: true\n{}", rotation.config));
        let bundle = outside.cli.path("bundle.tar");
        for (context, imported) in [("old", "Imported 1 file"), ("new", "1 already held")] {
            rotation.key_in(&outside, context).await;
            outside.cli.ok(&["export", "--output", "bundle.tar"]).await;
            assert_has(inside.ok(&["import", bundle.to_str().unwrap()]).await.out, imported);
            rotation.rotate();
            outside.advance(PAST_TTL);
        }
        let inside = Mirror::over(inside, outside.clock.clone()).await;
        assert_eq!(rotation.keys_in_each_context(&inside).await, [1, 0, 1]);
    }
}

#[tokio::test]
async fn a_checksum_file_that_contradicts_another_platforms_pin_is_not_taken() {
    let mut rotation = Rotation::before(Eco::Provider).await;
    let mirror = Mirror::start(&rotation.config).await;
    let url = mirror.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
    mirror.get(&url.replace("linux_amd64", "darwin_arm64")).await.ok().unwrap();
    assert_eq!(rotation.key_in(&mirror, "default").await, 0);

    rotation.rotate();
    let (files, path) = (&rotation.registry.files, &rotation.published.sums_path);
    let sums = String::from_utf8(files.script(path).body.to_vec()).unwrap();
    let darwin = &sums.lines().find(|line| line.contains("darwin")).unwrap()[..64];
    let sums = sums.replace(darwin, &sha256("replaced"));
    files.set(&format!("{path}.sig"), Script::bytes(rotation.keys[1].sign(sums.as_bytes())));
    files.set(path, Script::bytes(sums));
    mirror.advance(PAST_TTL);
    assert_eq!(rotation.key_in(&mirror, "default").await, 0);
}

#[tokio::test]
async fn a_held_platform_that_is_not_trusted_says_so() {
    let mut rotation = Rotation::before(Eco::Provider).await;
    let mirror = Mirror::start(&rotation.config).await;
    rotation.key_in(&mirror, "old").await;
    rotation.rotate();
    rotation.registry.publish(Eco::Provider, "demo", "1.0.0", "two");
    mirror.advance(PAST_TTL);
    let refused = mirror.context("new").install(Eco::NetworkMirror, "demo", "1.0.0").await;
    refused.unwrap_err().assert_error(502, "verification_failed", "is signed by");
}

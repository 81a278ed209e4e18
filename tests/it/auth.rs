//! Client credentials: static tokens and OIDC.

use std::time::{Duration, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::{KeyPair, PublicKeyData};
use serde_json::{Value, json};

use crate::support::client::{list_path, offer_path};
use crate::support::*;

struct Issuer {
    origin: Origin,
    key: KeyPair,
    key_id: String,
}

impl Issuer {
    async fn start() -> Issuer {
        let origin = Origin::start().await;
        origin.set(
            "/.well-known/openid-configuration",
            Script::json(
                &json!({"issuer": origin.url, "jwks_uri": format!("{}/keys", origin.url)}),
            ),
        );
        let mut issuer = Issuer {
            origin,
            key: KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(),
            key_id: String::new(),
        };
        issuer.rotate();
        issuer
    }

    fn rotate(&mut self) {
        (self.key, self.key_id) = (
            KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(),
            format!("{}k", self.key_id),
        );
        let (x, y) = self.key.der_bytes()[1..].split_at(32);
        let key = json!({"kty": "EC", "crv": "P-256", "use": "sig", "kid": self.key_id, "x": BASE64_URL_SAFE_NO_PAD.encode(x), "y": BASE64_URL_SAFE_NO_PAD.encode(y)});
        self.origin.set("/keys", Script::json(&json!({"keys": [{"kty": "unheard-of"}, key]})));
    }

    fn claims(&self, changes: Value) -> Value {
        let mut claims = json!({"iss": self.origin.url, "aud": ["other", "mirror"], "sub": "repo:acme/app", "exp": now() + 7200, "repository_owner": "acme"});
        claims.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap());
        claims
    }

    fn token(&self, changes: Value) -> String {
        let mut header = Header::new(Algorithm::ES256);
        header.kid = Some(self.key_id.clone());
        jsonwebtoken::encode(
            &header,
            &self.claims(changes),
            &EncodingKey::from_ec_der(&self.key.serialize_der()),
        )
        .unwrap()
    }

    fn entry(&self, claims: &str, contexts: &str) -> String {
        format!(
            "{{issuer: '{}', audience: mirror, claims: {{{claims}}}, contexts: [{contexts}]}}",
            self.origin.url
        )
    }
}

fn now() -> u64 {
    time::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

#[tokio::test]
async fn every_route_is_tried_with_every_kind_of_credential() {
    let (registry, issuer) = (Registry::start().await, Issuer::start().await);
    let tokens =
        "{name: team, token: team-token, contexts: [team]}, {name: other, token: other-token}";
    let config = format!(
        "auth: {{tokens: [{tokens}], oidc: [{}]}}\ncontexts: {{team: {{{}}}}}",
        issuer.entry("", "team"),
        registry.lists("")
    );
    let mirror = Mirror::start(&config).await;
    let team = mirror.context("team");
    let cozy = [
        "",
        "/slugs",
        "/maintenance",
        "/demo",
        "/demo/stable/latest",
        "/demo/icon",
        "/demo/1.0.0/icon",
    ]
    .map(|path| format!("/cozy/registry{path}"));
    let mut routes: Vec<String> =
        ["/", "/terraform/hosts.json"].map(str::to_owned).into_iter().chain(cozy).collect();
    ["/registry/demo/icon", "/registry/demo/1.0.0/icon"]
        .iter()
        .for_each(|path| registry.api.set(path, Script::bytes("icon")));
    Eco::KINDS.iter().for_each(|eco| drop(registry.publish(*eco, "demo", "1.0.0", "one")));
    for eco in Eco::KINDS.into_iter().chain([Eco::NetworkMirror, Eco::Bluelink]) {
        let link = team.bearer("team-token").locate(eco, "demo", "1.0.0").await.unwrap().url;
        let bare = format!("/{}", link.split_once("/link/").unwrap().1.split_once('/').unwrap().1);
        if matches!(eco, Eco::Provider | Eco::Celerity) {
            routes.extend(
                ["SHA256SUMS", "SHA256SUMS.sig"]
                    .map(|proof| format!("{}/{proof}", bare.rsplit_once('/').unwrap().0)),
            );
        }
        routes.extend([list_path(eco, "demo"), offer_path(eco, "demo", "1.0.0"), bare]);
    }

    let basic =
        |pair: &str| team.with("authorization", &format!("basic {}", BASE64_STANDARD.encode(pair)));
    let credentials = [
        ("the team's", team.bearer("team-token"), 200),
        ("a Basic password", basic("cozy:team-token"), 200),
        ("a Basic user", basic("team-token:"), 200),
        ("an OIDC token", team.bearer(&issuer.token(json!({}))), 200),
        ("none", team.clone(), 401),
        ("a wrong one", team.bearer("team-toke"), 401),
        ("an empty one", basic(":"), 401),
        ("an expired one", team.bearer(&issuer.token(json!({"exp": now() - 5}))), 401),
        ("another context's", team.bearer("other-token"), 403),
    ];
    for route in &routes {
        for (what, client, status) in &credentials {
            let (get, head) = (client.get(route).await, client.head(route).await);
            assert_eq!(
                [get.status, head.status].map(|got| if got == 204 { 200 } else { got }),
                [*status; 2],
                "{route} with {what}"
            );
            assert_eq!(get.headers.contains_key("www-authenticate"), *status == 401);
        }
    }
    for discovery in ["terraform", "bluelink-services", "celerity-services"] {
        assert_eq!(team.get(&format!("/.well-known/{discovery}.json")).await.status, 200);
    }
}

#[tokio::test]
async fn oidc_checks_issuer_audience_time_claims_and_signature() {
    let (issuer, stranger) = (Issuer::start().await, Issuer::start().await);
    let entries = [
        issuer.entry("repository_owner: [acme, 'acme-*']", "default"),
        issuer.entry("kubernetes.io/namespace: ci, protected: true", "team"),
    ];
    let mirror =
        Mirror::start(&format!("auth: {{oidc: [{}]}}\ncontexts: {{team: }}", entries.join(", ")))
            .await;
    let kubernetes = issuer.token(json!({"repository_owner": null, "aud": "mirror", "protected": true, "kubernetes.io": {"namespace": "ci"}}));
    assert_eq!(
        mirror
            .bearer(&issuer.token(json!({"repository_owner": "acme-labs"})))
            .get("/")
            .await
            .status,
        200
    );
    assert_eq!(mirror.context("team").bearer(&kubernetes).get("/").await.status, 200);
    mirror.bearer(&kubernetes).get("/").await.assert_error(403, "wrong_context", "repo:acme/app");

    let part = |value: &Value| BASE64_URL_SAFE_NO_PAD.encode(value.to_string());
    let by_shared_secret = jsonwebtoken::encode(
        &Header::default(),
        &issuer.claims(json!({})),
        &EncodingKey::from_secret(issuer.key.der_bytes()).unwrap(),
    )
    .unwrap();
    for (token, reason) in [
        (issuer.token(json!({"aud": "other"})), "audience"),
        (issuer.token(json!({"exp": null})), "no expiry"),
        (issuer.token(json!({"nbf": now() + 600})), "not valid yet"),
        (issuer.token(json!({"repository_owner": "acmeevil"})), "claim"),
        (stranger.token(json!({})), "issuer"),
        (stranger.token(json!({"iss": issuer.origin.url})), "signature"),
        (by_shared_secret, "public-key"),
        (
            format!("{}.{}.", part(&json!({"alg": "none"})), part(&issuer.claims(json!({})))),
            "not one that this mirror knows",
        ),
    ] {
        mirror.bearer(&token).get("/").await.assert_error(401, "unauthenticated", reason);
    }
    assert_eq!(stranger.origin.connections(), 0);
}

#[tokio::test]
async fn oidc_keys_are_cached_rotated_and_kept_through_an_outage() {
    let mut issuer = Issuer::start().await;
    let mirror =
        Mirror::start(&format!("auth: {{oidc: [{}]}}\ncontexts: {{}}", issuer.entry("", "'*'")))
            .await;
    let status = async |token: &str| mirror.bearer(token).get("/").await.status;
    let old = issuer.token(json!({}));
    assert_eq!(
        (
            status(&old).await,
            status(&issuer.token(json!({"sub": "b"}))).await,
            issuer.origin.hits("/keys")
        ),
        (200, 200, 1)
    );

    issuer.rotate();
    assert_eq!(status(&issuer.token(json!({}))).await, 200);
    for number in 0..20 {
        issuer.key_id = number.to_string();
        assert_eq!(status(&issuer.token(json!({}))).await, 401);
    }
    assert!(issuer.origin.hits("/keys") <= 3);

    issuer.rotate();
    mirror.advance(Duration::from_secs(301));
    let (new, brief) = (issuer.token(json!({})), issuer.token(json!({"exp": now() + 330})));
    assert_eq!((status(&old).await, status(&brief).await), (401, 200));
    mirror.advance(Duration::from_secs(31));
    assert_eq!(status(&brief).await, 401);

    issuer.origin.stop();
    mirror.advance(Duration::from_secs(600));
    mirror.server().reload().await.unwrap();
    assert_eq!(status(&new).await, 200);
    mirror.restart().await.bearer(&new).get("/").await.assert_error(
        502,
        "upstream_failed",
        "issuer's keys",
    );
}

#[tokio::test]
async fn the_keys_of_a_kubernetes_api_server_are_read_however_slow_it_is() {
    let (issuer, gate) = (Issuer::start().await, origin::Gate::new());
    issuer.origin.edit("/keys", |script| script.hold = Some(gate.clone()));
    issuer.origin.handle(|asked| {
        let accepted = asked.header("accept").unwrap_or("*/*");
        (asked.path == "/keys" && !accepted.contains("application/jwk-set+json"))
            .then(|| Script::status(406))
    });
    let mirror =
        Mirror::start(&format!("auth: {{oidc: [{}]}}\ncontexts: {{}}", issuer.entry("", "'*'")))
            .await;
    let client = mirror.bearer(&issuer.token(json!({})));
    let wait = async {
        issuer.origin.wait_for_hit("/keys").await;
        mirror.advance(Duration::from_secs(8));
    };
    tokio::join!(client.get("/"), wait).0.assert_error(
        504,
        "upstream_timeout",
        "yet to send its keys",
    );
    gate.cancel();
    assert_eq!((client.get("/").await.status, issuer.origin.hits("/keys")), (200, 1));
}

#[tokio::test]
async fn listening_beyond_loopback_without_auth_is_warned_of() {
    drop(
        Mirror::start("contexts: {}\nlisten: {http: ':0'}\nauth: {tokens: [{name: a, token: b}]}")
            .await,
    );
    let warnings = || logs().matches("beyond loopback").count();
    assert_eq!(warnings(), 0);
    drop(Mirror::start("contexts: {}\nlisten: {http: ':0'}").await);
    assert_eq!(warnings(), 1);
}

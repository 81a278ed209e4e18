//! The configuration file as written. Values keep their line number, for later error messages.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_saphyr::{Location, Spanned};

use super::ConfigError;
use super::error::unknown;

pub type Text = Spanned<String>;
pub type Texts = Spanned<Vec<Text>>;
pub type Secret = Spanned<Either<SecretSource>>;
pub type UpstreamEntry = Spanned<Either<Box<Upstream>>>;
pub type Upstreams = Vec<UpstreamEntry>;

/// The fixed keys of a context. It also has a key for each ecosystem.
pub const CONTEXT_KEYS: [&str; 4] = ["hosts", "inherit", "parent", "policy"];
pub const EXPECTED_A_LIST: &str = "expected a list here; write one as [a, b]";

pub fn parse(text: &str, ecosystems: &[&str]) -> Result<Document, ConfigError> {
    let document: Option<Document> = serde_saphyr::from_str(text).map_err(|error| {
        // A snippet would quote the nearby lines, which may hold secrets.
        let error = error.without_snippet();
        let line = error.location().map_or(0, |location| location.line());
        ConfigError::on_line(line, reword(error, ecosystems))
    })?;
    Ok(document.unwrap_or_default())
}

/// The parser's error in the configuration's own terms, without its position.
fn reword(error: &serde_saphyr::Error, ecosystems: &[&str]) -> String {
    if let serde_saphyr::Error::SerdeUnknownField { field, expected, .. } = error {
        let is_context_key = ["policy", "hosts"].iter().chain(ecosystems).any(|key| *key == field);
        if is_context_key && expected.contains(&"contexts") {
            let example = format!("contexts: {{default: {{{field}: …}}}}");
            return format!("`{field}` belongs in a context, as in {example}");
        }
        return unknown("key", field, expected);
    }
    let full = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
    match full.rsplit_once(" at line ").map_or(full.as_str(), |(problem, _)| problem) {
        problem if problem.ends_with("expected sequence start") => EXPECTED_A_LIST.to_owned(),
        problem if problem.ends_with("expected mapping start") => {
            "expected keys and values here; write them as {key: value}".to_owned()
        }
        problem => problem.to_owned(),
    }
}

/// Declares structs for YAML mappings in which every key is optional and unknown keys are errors.
macro_rules! mappings {
    ($($name:ident { $($(#[$rule:meta])? $key:ident: $type:ty),* $(,)? })*) => {$(
        #[derive(Default, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name { $($(#[$rule])? pub $key: Option<$type>),* }
    )*};
}

mappings! {
    Document {
        listen: Spanned<Listen>,
        tls: Spanned<Tls>,
        public_url: Text,
        trusted_proxies: Texts,
        data_dir: Text,
        shutdown_timeout: Text,
        store: Store,
        cache: Cache,
        offline: bool,
        egress: Egress,
        limits: Limits,
        log: Log,
        #[serde(deserialize_with = "even_if_empty")] auth: Spanned<Option<ClientAuth>>,
        #[serde(deserialize_with = "even_if_empty")] contexts: Option<Named<Option<Context>>>,
        #[serde(deserialize_with = "even_if_empty")] registries: Spanned<Option<Registries>>,
        #[serde(deserialize_with = "even_if_empty")] parent: UpstreamEntry,
    }
    Listen { http: Text, https: Text, admin: Text }
    Tls { cert: Text, key: Text }
    Store { url: Text, options: Named<StoreOption>, max_size: Text, local_size: Text, on_outage: Text }
    Cache { ttl: Text, not_found_ttl: Text, refs_ttl: Text, memory: Text }
    Egress { proxy: Secret, no_proxy: Texts, ca_files: Texts }
    Limits { document: Text, file: Text, connections: Text, fills: Text }
    Log { format: Text, level: Text }
    ClientAuth { tokens: Vec<Spanned<Token>>, oidc: Vec<Spanned<Oidc>>, link_ttl: Text, link_key: Secret }
    Token { name: Text, token: Secret, contexts: Texts }
    Oidc {
        issuer: Text,
        audience: Text,
        claims: BTreeMap<String, Claim>,
        contexts: Texts,
        jwks_url: Text,
        auth: Spanned<Credential>,
    }
    Policy { #[serde(deserialize_with = "even_if_empty")] allow: Option<Texts>, deny: Texts, min_age: Text, approve: Texts }
    Upstream {
        url: Text,
        name: Text,
        serves: Texts,
        auth: Spanned<Credential>,
        auth_hosts: Texts,
        #[serde(deserialize_with = "even_if_empty")] download_hosts: Option<Texts>,
        owns: Texts,
        on_error: Text,
        on_change: Text,
        signatures: Text,
        hashes: Text,
        #[serde(deserialize_with = "even_if_empty")] trusted_keys: Option<Texts>,
        protocol: Text,
        services: Spanned<Services>,
        publish: Spanned<bool>,
        ssh: Spanned<Ssh>,
        concurrency: Text,
    }
    Credential {
        bearer: Secret,
        basic: Spanned<Basic>,
        header: Spanned<Header>,
        api_key: Secret,
        oauth2: Spanned<OAuth2>,
    }
    Basic { username: Secret, password: Secret }
    Header { name: Text, value: Secret }
    OAuth2 { client_id: Secret, client_secret: Secret, token_url: Text }
    Services {
        #[serde(rename = "providers.v1")] providers: Text,
        #[serde(rename = "modules.v1")] modules: Text,
    }
    Ssh { key: Text, known_hosts: Text }
    SecretSource { env: String, file: String }
}

/// Declares a type that YAML may spell in several shapes, with a visitor method for each.
macro_rules! shapes {
    ($type:ident $(<$($param:ident),*>)?, $expecting:literal, $($methods:tt)*) => {
        impl<'de $($(, $param: Deserialize<'de>)*)?> Deserialize<'de> for $type $(<$($param),*>)? {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                struct Shapes<T>(PhantomData<T>);
                impl<'de $($(, $param: Deserialize<'de>)*)?> Visitor<'de> for Shapes<$type $(<$($param),*>)?> {
                    type Value = $type $(<$($param),*>)?;
                    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                        out.write_str($expecting)
                    }
                    $($methods)*
                }
                deserializer.deserialize_any(Shapes::<Self>(PhantomData))
            }
        }
    };
}

/// A value that is written either as a string or as a mapping, such as a secret or an upstream.
pub enum Either<Full> {
    Short(String),
    Full(Full),
}

/// The error for an unquoted number or boolean where text belongs. It cannot be turned back into
/// text: `012` and `1e3` lose their spelling as numbers, and the value may be a secret.
const NEEDS_QUOTES: &str = "this reads as a number or as true/false; put it in quotes";

shapes! { Either<Full>, "text or a mapping",
    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> { Ok(Either::Short(text.to_owned())) }
    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        Full::deserialize(MapAccessDeserializer::new(map)).map(Either::Full)
    }
    fn visit_u64<E: de::Error>(self, _: u64) -> Result<Self::Value, E> { Err(E::custom(NEEDS_QUOTES)) }
    fn visit_i64<E: de::Error>(self, _: i64) -> Result<Self::Value, E> { Err(E::custom(NEEDS_QUOTES)) }
    fn visit_f64<E: de::Error>(self, _: f64) -> Result<Self::Value, E> { Err(E::custom(NEEDS_QUOTES)) }
    fn visit_bool<E: de::Error>(self, _: bool) -> Result<Self::Value, E> { Err(E::custom(NEEDS_QUOTES)) }
}

/// A mapping with arbitrary keys, in the order written.
pub struct Named<T>(pub Vec<(Text, T)>);

shapes! { Named<T>, "a mapping",
    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Named)
    }
}

#[derive(Default)]
pub struct Context {
    pub hosts: Option<Texts>,
    pub inherit: Option<bool>,
    pub parent: Option<UpstreamEntry>,
    pub policy: Option<Policy>,
    /// Every other key. Validation checks that each names an ecosystem, and has a list.
    pub lists: Vec<(Text, Option<MaybeUpstreams>)>,
}

impl<'de> Deserialize<'de> for Context {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Context, D::Error> {
        deserializer.deserialize_map(Context::default())
    }
}

impl<'de> Visitor<'de> for Context {
    type Value = Context;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a mapping")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Context, A::Error> {
        while let Some(key) = map.next_key::<Text>()? {
            match key.value.as_str() {
                "hosts" => self.hosts = map.next_value()?,
                "inherit" => self.inherit = map.next_value()?,
                "parent" => self.parent = map.next_value()?,
                "policy" => self.policy = map.next_value()?,
                _ => self.lists.push((key, map.next_value()?)),
            }
        }
        Ok(self)
    }
}

/// Holds `None` for a value that is not a list, instead of failing to parse. The key may be a
/// misspelling of another key, and then validation reports that, which is the more useful error.
pub struct MaybeUpstreams(pub Option<Upstreams>);

shapes! { MaybeUpstreams, "a list of upstreams",
    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(|list| MaybeUpstreams(Some(list)))
    }
    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        IgnoredAny.visit_map(map).map(|_| MaybeUpstreams(None))
    }
    fn visit_str<E>(self, _: &str) -> Result<Self::Value, E> { Ok(MaybeUpstreams(None)) }
    fn visit_bool<E>(self, _: bool) -> Result<Self::Value, E> { Ok(MaybeUpstreams(None)) }
    fn visit_u64<E>(self, _: u64) -> Result<Self::Value, E> { Ok(MaybeUpstreams(None)) }
}

/// The top-level `registries` block, in Cozy's format: one list, or a list for each context.
pub enum Registries {
    List(Upstreams),
    ByContext(Named<Option<Upstreams>>),
}

shapes! { Registries, "a list of URLs, or a mapping of contexts to lists",
    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(Registries::List)
    }
    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        Named::deserialize(MapAccessDeserializer::new(map)).map(Registries::ByContext)
    }
}

/// Like a secret, but `allow_http: true` and `max_retries: 3` need no quotes.
pub struct StoreOption(pub Either<SecretSource>);

shapes! { StoreOption, "a value, {env: NAME} or {file: PATH}",
    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> { Ok(StoreOption(Either::Short(text.to_owned()))) }
    fn visit_bool<E: de::Error>(self, flag: bool) -> Result<Self::Value, E> { self.visit_str(&flag.to_string()) }
    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self::Value, E> { self.visit_str(&number.to_string()) }
    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        Either::deserialize(MapAccessDeserializer::new(map)).map(StoreOption)
    }
}

/// The values that an OIDC claim may have, as globs.
pub struct Claim(pub Vec<String>);

shapes! { Claim, "a value or a list of values",
    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> { Ok(Claim(vec![text.to_owned()])) }
    fn visit_bool<E: de::Error>(self, flag: bool) -> Result<Self::Value, E> { self.visit_str(&flag.to_string()) }
    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self::Value, E> { self.visit_str(&number.to_string()) }
    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(Claim)
    }
}

/// An upstream's entry for a URL that came from a flag or a default, and so has no line number.
pub fn entry_for(url: &str) -> UpstreamEntry {
    Spanned::new(Either::Short(url.to_owned()), Location::UNKNOWN, Location::UNKNOWN)
}

/// The items of a list that may be missing.
pub fn items(list: &Option<Texts>) -> &[Text] {
    list.as_ref().map_or(&[], |list| &list.value)
}

/// Makes a key that has no value count as present. It is for keys whose absence means "no
/// restriction", so that commenting out all of a key's entries does not lift the restriction.
fn even_if_empty<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use url::Url;

use super::output;
use super::serve::local_url;
use super::session::{Exit, Failure, Session, exit};
use crate::base::secret::Secret;
use crate::config::{self, Config, DEFAULT_CONTEXT};
use crate::ecosystems;
use crate::ecosystems::common::{
    ClientSetup, Destination, Ecosystem, TOKEN_PLACEHOLDER, path_token,
};
use crate::server::ca_file;

/// Print what to paste into a client's configuration
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror client-config terraform >> ~/.terraformrc
  plugmirror client-config cozy --url https://mirror.example.com --context team-a")]
pub struct Arguments {
    #[arg(value_name = "KIND", value_parser = known_clients())]
    client: &'static ClientSetup,
    /// Where clients reach the mirror [default: `public_url`, else its listener]
    #[arg(long, env = "PLUGMIRROR_URL", value_parser = config::web_url)]
    url: Option<Url>,
    /// Fill in this one of `auth.tokens`. Where it goes in a path, it is narrowed to this client's routes
    #[arg(long, value_name = "NAME", env = "PLUGMIRROR_TOKEN_NAME")]
    token_name: Option<String>,
}

fn known_clients() -> impl TypedValueParser<Value = &'static ClientSetup> {
    let names =
        ecosystems::clients().map(|client| PossibleValue::new(client.name).help(client.help));
    PossibleValuesParser::new(names).try_map(|name| {
        ecosystems::clients().find(|client| client.name == name).ok_or("there is no such client")
    })
}

pub async fn run(Arguments { client, url, token_name }: Arguments, session: Session) -> Exit {
    let (context, config) = (session.context(), &session.config);
    let token = token_name.map(|name| token_named(config, &name, &context)).transpose()?;
    let http = config.listen.http.map(|address| local_url("http", address));
    let https = config.listen.https.map(|address| local_url("https", address));
    let listener =
        if client.if_not_https.is_some() { https.clone().or(http) } else { http.or(https.clone()) };
    let given = url
        .as_ref()
        .or(config.public_url.as_ref())
        .map(|url| url.as_str().trim_end_matches('/').to_owned());
    let mut base = given.or(listener).unwrap_or_default();

    let mut advice = String::new();
    if Some(&base) == https.as_ref() && !config.has_own_certificate {
        let ca = ca_file(&config.data_dir);
        advice = format!(
            "# Trust the mirror's CA, for example with: export SSL_CERT_FILE={}\n",
            ca.display()
        );
    }
    let own_hosts =
        config.contexts.get(&context).map(|context| context.hosts.as_slice()).unwrap_or_default();
    let is_own_host = Url::parse(&base)
        .is_ok_and(|url| own_hosts.iter().any(|host| Some(host.as_str()) == url.host_str()));
    if context != DEFAULT_CONTEXT && !is_own_host && !base.ends_with(&format!("/c/{context}")) {
        match own_hosts.first() {
            Some(host) if client.needs_own_host && url.is_none() => {
                base = format!("https://{host}")
            }
            _ => base += &format!("/c/{context}"),
        }
    }
    if let Some(warning) = client.if_not_https.filter(|_| !base.starts_with("https://")) {
        output::note(format!("warning: {warning}"));
    }
    // This may run on a laptop, with the configuration of a server whose store is out of reach. So
    // a temporary store is used, unless the configured one is a local folder that exists.
    let scratch = tempfile::tempdir().map_err(|cause| {
        crate::base::error::Error::store(format!("cannot make a temporary folder: {cause}"))
    })?;
    let mut config = session.config;
    if !matches!(&config.store.place, config::StorePlace::Folder(folder) if folder.join("format.json").is_file())
    {
        config.store.place = config::StorePlace::Folder(scratch.path().to_owned());
    }
    let (mirror, lookup) = &Session { config, named_context: Some(context) }.open().await?;
    let to =
        Destination { mirror, lookup, base: &base, token: token.as_ref(), is_for_operator: true };
    let snippet = (client.snippet)(to).await;
    output::print(
        advice + &token.map_or(snippet.clone(), |token| filled(&snippet, client, &token)),
    );
    exit(true)
}

fn token_named(config: &Config, name: &str, context: &str) -> Result<Secret, Failure> {
    let mut tokens = config.auth.iter().flat_map(|auth| &auth.tokens);
    let found = tokens.find(|token| token.name == name && token.grant.opens(context));
    found.map(|found| found.token.clone()).ok_or_else(|| {
        Failure::Usage(format!("`auth.tokens` has no token `{name}` for the context `{context}`"))
    })
}

fn filled(snippet: &str, client: &ClientSetup, token: &Secret) -> String {
    let has_client = |one: &&&Ecosystem| one.clients.iter().any(|own| own.name == client.name);
    let ecosystem = ecosystems::ALL.iter().find(has_client).map_or("", |one| one.settings.name);
    let narrowed = path_token::prefix(path_token::narrowed(token, ecosystem).reveal());
    snippet
        .replace(&path_token::prefix(TOKEN_PLACEHOLDER), &narrowed)
        .replace(TOKEN_PLACEHOLDER, token.reveal())
}

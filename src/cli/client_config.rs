use std::path::Path;
use std::sync::Arc;

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use url::Url;

use super::invocation::{Exit, Failure, Invocation, exit};
use super::other_mirror::{self, Reply};
use super::output;
use super::serve::local_url;
use crate::base::{Secret, blocking, listed, masked_source};
use crate::config::{self, Config, DEFAULT_CONTEXT, StorePlace};
use crate::ecosystems::common::{
    ClientSetup, Destination, Ecosystem, TOKEN_PLACEHOLDER, path_token,
};
use crate::ecosystems::{self, git};
use crate::mirror::Mirror;
use crate::server::ca_file;
use crate::server::contexts::{Contexts, opened_by};
use crate::service::Lookup;
use crate::store::PrivateFolder;

/// Print what to paste into a client's configuration
#[derive(Args, Clone)]
#[command(after_help = "\
Examples:
  plugmirror client-config terraform >> ~/.terraformrc
  plugmirror client-config cozy --url https://mirror.example.com --context team-a")]
pub struct Arguments {
    #[arg(value_name = "KIND", value_parser = known_clients())]
    client: &'static ClientSetup,
    /// Where clients reach the mirror, which is asked for its set-up; a token goes in as
    /// https://:TOKEN@HOST [default: `public_url`, else its listener]
    #[arg(long, env = "PLUGMIRROR_URL", hide_env_values = true, value_parser = config::web_url)]
    pub url: Option<Url>,
    /// Fill in this one of `auth.tokens`. Where it goes in a path, it is narrowed to this client's routes
    #[arg(long, value_name = "NAME", env = "PLUGMIRROR_TOKEN_NAME")]
    token_name: Option<String>,
    /// Send only the repositories that start with this to the mirror, as in github.com/acme/; may be repeated
    #[arg(long, value_name = "PREFIX")]
    only: Vec<String>,
}

fn known_clients() -> impl TypedValueParser<Value = &'static ClientSetup> {
    let names =
        ecosystems::clients().map(|client| PossibleValue::new(client.name).help(client.help));
    PossibleValuesParser::new(names).try_map(|name| {
        ecosystems::clients().find(|client| client.name == name).ok_or("there is no such client")
    })
}

pub async fn run(arguments: Arguments, mut invocation: Invocation) -> Exit {
    let Arguments { client, mut url, token_name, only } = arguments.clone();
    if !only.is_empty() && !["git", "terragrunt"].contains(&client.name) {
        return Err(Failure::Usage("--only is for the set-ups of git and Terragrunt".to_owned()));
    }
    if invocation.named_context.is_none() {
        invocation.named_context =
            only_context(&invocation.config, token_name.as_deref(), url.clone());
    }
    let context = invocation.context();
    let config = &invocation.config;
    let named = token_name.map(|name| token_named(config, &name, &context)).transpose()?;
    let token = url.as_mut().and_then(take_token).or(named);
    let http = config.listen.http.map(|address| local_url("http", address));
    let https = config.listen.https.map(|address| local_url("https", address));
    let listener =
        if client.http_warning.is_some() { https.clone().or(http) } else { http.or(https.clone()) };
    let given = url.as_ref().or(config.public_url.as_ref());
    let given = given.map(|url| url.as_str().trim_end_matches('/').to_owned());
    let mut base = given.or(listener).unwrap_or_default();

    let mut advice = String::new();
    if Some(&base) == https.as_ref() && !config.has_own_certificate {
        let ca = ca_file(&config.data_dir).display().to_string();
        advice = format!("# Trust the mirror's CA, for example with: export SSL_CERT_FILE={ca}\n");
    }
    // A context is selected by one of its `hosts`, or else by `/c/NAME` in the URL.
    let own_hosts = config.contexts.get(&context).map_or(&[][..], |context| &context.hosts);
    let is_own_host = Url::parse(&base)
        .is_ok_and(|url| own_hosts.iter().any(|host| Some(host.as_str()) == url.host_str()));
    if context != DEFAULT_CONTEXT && !is_own_host && !base.ends_with(&format!("/c/{context}")) {
        base = match own_hosts.first() {
            Some(host) if client.needs_own_host && url.is_none() => format!("https://{host}"),
            _ => format!("{base}/c/{context}"),
        };
    }
    if let Some(warning) = client.http_warning.filter(|_| !base.starts_with("https://")) {
        output::warning(warning);
    }
    let scratch = blocking(PrivateFolder::new).await?;
    // If `--url` names another mirror, that mirror knows its hosts better than this configuration.
    let is_this_mirror = url.is_none() || url == config.public_url;
    let reply = if is_this_mirror || config.offline {
        None
    } else {
        let may_change_context = invocation.named_context.is_none() && !base.contains("/c/");
        let asking =
            other_mirror::ask(config, &base, token.as_ref(), may_change_context, scratch.path());
        Some(Box::pin(asking).await?)
    };
    if let Some(Reply::OtherContext(name)) = reply {
        invocation.named_context = Some(name);
        return Box::pin(run(arguments, invocation)).await;
    }
    let ((mirror, lookup), needs_token, contexts) = match reply {
        Some(Reply::Reached { child, needs_token, contexts }) => (child, needs_token, contexts),
        unknown => {
            let is_refused = matches!(unknown, Some(Reply::NeedsToken));
            let instead = "this is printed from the local configuration, whose hosts may differ";
            match unknown {
                Some(Reply::Unreachable(error)) => {
                    output::warning(format!("cannot ask {base}: {error}; {instead}"))
                }
                // A local configuration that has `auth` is taken to be that mirror's own.
                Some(Reply::NeedsToken) if config.auth.is_none() => output::warning(format!(
                    "{base} needs a token, so {instead}; to ask the mirror, give --url as https://:TOKEN@HOST"
                )),
                _ => {}
            }
            let needs_token = is_refused || token.is_some() || config.auth.is_some();
            let contexts = Contexts::seen_from(config, &context, None);
            (open_local(invocation.config, context, scratch.path()).await?, needs_token, contexts)
        }
    };
    let to = Destination {
        mirror: &mirror,
        lookup: &lookup,
        base: &base,
        token: token.as_ref(),
        needs_token,
        other_contexts: &contexts.others,
        git_prefixes: &git_prefixes(&mirror, &lookup, &only).await?,
    };
    let snippet = (client.snippet)(to).await;
    let filled = token.map(|token| fill_in_token(&snippet, client, &token));
    output::print(advice + &filled.unwrap_or(snippet));
    exit(true)
}

async fn git_prefixes(
    mirror: &Mirror,
    lookup: &Lookup,
    only: &[String],
) -> Result<Vec<(String, String)>, Failure> {
    let mut prefixes = Vec::new();
    for text in only {
        let url_map = mirror.repositories.url_map(lookup).await;
        prefixes.extend(git::rules::prefixes(&url_map, text).ok_or_else(|| {
            let hosts = listed(&Vec::from_iter(url_map.served.hosts.into_keys()), "and");
            Failure::Usage(format!(
                "--only {}: write HOST/PATH, with no glob before its end; the git hosts of this context are {hosts}",
                masked_source(text)
            ))
        })?);
    }
    Ok(prefixes)
}

/// Opens a mirror from the local configuration, which may be that of a server whose store is out of
/// reach. So a temporary store is used, unless the configured store is a folder that exists.
async fn open_local(
    mut config: Config,
    context: String,
    scratch: &Path,
) -> Result<(Arc<Mirror>, Lookup), Failure> {
    let has_store = |folder: &Path| folder.join("format.json").is_file();
    if !matches!(&config.store.place, StorePlace::Folder(folder) if has_store(folder)) {
        config.store.place = StorePlace::Folder(scratch.to_owned());
    }
    let named_context = Some(context).filter(|name| config.contexts.contains_key(name));
    Invocation::new(config, named_context).open().await
}

/// Removes the token from `https://:TOKEN@HOST`, and returns it.
fn take_token(url: &mut Url) -> Option<Secret> {
    let token = percent_encoding::percent_decode_str(url.password()?).decode_utf8_lossy();
    let token = Secret::new(token);
    url.set_password(None).and(url.set_username("")).ok().map(|()| token)
}

/// The one context that the chosen token opens, if the local configuration has that token and the
/// URL names no context.
fn only_context(config: &Config, token_name: Option<&str>, mut url: Option<Url>) -> Option<String> {
    let given = url.as_mut().and_then(take_token);
    let mut tokens = config.auth.iter().flat_map(|auth| &auth.tokens);
    let token =
        tokens.find(|one| Some(&*one.name) == token_name || Some(&one.token) == given.as_ref())?;
    let mut opened = opened_by(config, &token.grant);
    opened.pop().filter(|_| opened.is_empty() && url.is_none_or(|url| !url.path().contains("/c/")))
}

fn token_named(config: &Config, name: &str, context: &str) -> Result<Secret, Failure> {
    let mut tokens = config.auth.iter().flat_map(|auth| &auth.tokens);
    let found = tokens.find(|token| token.name == name && token.grant.opens(context));
    found.map(|found| found.token.clone()).ok_or_else(|| {
        Failure::Usage(format!("`auth.tokens` has no token `{name}` for the context `{context}`"))
    })
}

/// Replaces the placeholders. A token in a URL's path is narrowed to the client's ecosystem.
fn fill_in_token(snippet: &str, client: &ClientSetup, token: &Secret) -> String {
    let has_client = |of: &&&Ecosystem| of.clients.iter().any(|known| known.name == client.name);
    let ecosystem = ecosystems::ALL.iter().find(has_client).map_or("", |found| found.settings.name);
    let narrowed = path_token::prefix(path_token::scoped(token, ecosystem).reveal());
    snippet
        .replace(&path_token::prefix(TOKEN_PLACEHOLDER), &narrowed)
        .replace(TOKEN_PLACEHOLDER, token.reveal())
}

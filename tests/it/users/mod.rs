//! The user's own Terraform set-up under `exec` and `prefetch`. `interop` runs the real clients.

mod broken;
mod files;
mod mirrors;
mod services;
mod tokens;

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use crate::shims::script;
use crate::support::pki::Authority;
use crate::support::proxy::Proxy;
use crate::support::*;

const MINE: &str = "the-users-own";
const UNLISTED: &str = "contexts: {}";
const KINDS: [Eco; 2] = [Eco::Provider, Eco::Module];

/// The registry at `https://HOST`, which only a scripted proxy can reach. It has the provider and
/// the module `demo`, with their files on a host that takes no token.
struct Company {
    registry: Registry,
    proxy: Proxy,
    authority: Authority,
}

impl Company {
    async fn public() -> Company {
        let authority = Authority::new("the company");
        let origin = async || Origin::listen(Some(&authority)).await;
        let registry = Registry::on(origin().await, origin().await);
        let proxy = Proxy::start(&[(&format!("{HOST}:443"), registry.api.address)]).await;
        for eco in KINDS {
            registry.publish(eco, "demo", "1.0.0", "one");
        }
        Company { registry, proxy, authority }
    }

    /// It answers with this status to all but the user, discovery aside.
    async fn private(refusal: u16) -> Company {
        let company = Company::public().await;
        company.registry.api.handle(move |asked| {
            let is_open = is_mine(asked) || asked.path.starts_with("/.well-known/");
            (!is_open).then(|| Script { status: refusal, ..Script::not_found() })
        });
        company
    }

    /// A home, a store and a project that calls the module.
    fn user(&self, config: &str) -> Cli {
        let egress = format!(
            "egress: {{proxy: '{}', no_proxy: [127.0.0.1], ca_files: [ca.pem]}}",
            self.proxy.url
        );
        let cli = Cli::new(&format!("{egress}\n{config}"));
        cli.write("ca.pem", self.authority.pem());
        cli.write("main.tf", format!("module \"m\" {{\n  source = \"{HOST}/acme/demo/aws\"\n}}\n"));
        cli
    }

    fn logged_in(&self, config: &str) -> Cli {
        self.user(config).with("TF_TOKEN_registry_test", MINE)
    }

    /// The same user's store behind a server.
    async fn serve(&self, cli: &Cli) -> Mirror {
        Mirror::over(cli.clone(), plugmirror::Clock::frozen()).await
    }
}

/// A configuration that lists the company's registry. `context` is further keys of the context.
fn listed(context: &str) -> String {
    let upstream = format!("{{url: 'https://{HOST}', download_hosts: [127.0.0.1]}}");
    format!("contexts: {{default: {{terraform: [{upstream}], {context}}}}}")
}

fn is_mine(asked: &origin::Asked) -> bool {
    asked.header("authorization") == Some(&format!("Bearer {MINE}"))
}

fn has_credential(origin: &Origin) -> bool {
    origin.asked().iter().any(|asked| asked.header("authorization").is_some())
}

fn credentials(host: &str, token: &str) -> String {
    format!("credentials \"{host}\" {{\n  token = \"{token}\"\n}}\n")
}

fn host_block(base: &str) -> String {
    format!(
        "host \"{HOST}\" {{ services = {{ \"providers.v1\" = \"{base}/v1/providers/\", \"modules.v1\" = \"{base}/v1/modules/\" }} }}\n"
    )
}

/// The upstream of each pin, as `ls` sorts them.
async fn upstreams(cli: &Cli) -> Vec<String> {
    let listed = cli.ok(&["ls", "--json"]).await.json();
    let upstream = |item: &serde_json::Value| item["upstream"].as_str().unwrap().to_owned();
    listed.as_array().unwrap().iter().map(upstream).collect()
}

/// A command under `exec` that waits, while the test makes its requests for it.
struct Running {
    /// The CLI configuration that it got.
    file: String,
    /// The private mirror as any user of the machine can reach it.
    stranger: Client,
    roots: String,
    child: Child,
}

impl Running {
    async fn start(cli: &Cli, flags: &[&str]) -> Running {
        let show = "echo \"$PLUGMIRROR_URL\"; echo \"$SSL_CERT_FILE\"; echo \"$TF_CLI_CONFIG_FILE\"; read -r line; true";
        let mut command = cli.command(&[&["exec"], flags, &["--", "sh", "-c", show]].concat());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut line = async || lines.next_line().await.unwrap().unwrap();
        let stranger = Client::new(&line().await);
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        Running { stranger, roots: read(line().await), file: read(line().await), child }
    }

    /// What stands before this route in the configuration.
    fn base(&self, route: &str) -> &str {
        let before = self.file.split_once(route).unwrap_or_else(|| panic!("{}", self.file)).0;
        before.rsplit('"').next().unwrap()
    }

    /// The private mirror as the `host` block names it.
    fn tool(&self) -> Client {
        Client::new(self.base(&format!("/terraform/providers/{HOST}/")))
    }

    async fn install(&self, eco: Eco) -> Vec<u8> {
        self.tool().install(eco, "demo", "1.0.0").await.unwrap()
    }

    /// Ends the command, and returns what `exec` said.
    async fn end(mut self) -> String {
        drop(self.child.stdin.take());
        String::from_utf8(self.child.wait_with_output().await.unwrap().stderr).unwrap()
    }
}

//! `exec` as Terragrunt's proxy, with the real clients' requests replayed. `interop` runs those.

mod shared;
mod sources;
mod traffic;

use std::collections::BTreeMap;
use std::process::Stdio;

use http::Method;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Child;

use crate::shims::script;
use crate::support::archives::{unpack, zip};
use crate::support::client::http_client;
use crate::support::pki::Authority;
use crate::support::process::{binary, variable};
use crate::support::proxy::{PASSWORD, Proxy};
use crate::support::*;

type Variables = BTreeMap<String, String>;

const DISCOVERY: &str = "/.well-known/terraform.json";
const CORP: &str = "registry.corp.test";

/// A command under `exec` that waits, while the test makes its requests for it.
pub struct Running {
    /// What the command got, and what a `tofu` that it ran got.
    own: Variables,
    tools: Variables,
    child: Child,
}

impl Running {
    pub async fn start(cli: &Cli, flags: &[&str]) -> Running {
        Running::named(cli, flags, "terragrunt").await
    }

    async fn named(cli: &Cli, flags: &[&str], name: &str) -> Running {
        script(cli, "tools/tofu", "env");
        let path = format!("{}:{}", cli.path("tools").display(), variable("PATH").unwrap());
        let command = ["--", "sh", "-c", "env; echo; tofu; echo; read -r line", name];
        let mut command = cli.with("PATH", path).command(&[&["exec"], flags, &command].concat());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut read = async || {
            let mut variables = Variables::new();
            while let Some((name, value)) =
                lines.next_line().await.unwrap().unwrap().split_once('=')
            {
                variables.insert(name.to_owned(), value.to_owned());
            }
            variables
        };
        Running { own: read().await, tools: read().await, child }
    }

    /// A client that takes its proxy from `variable`, and trusts `roots` alone.
    fn client(&self, variable: &str, roots: &str) -> Client {
        let mut client = Client::new("");
        client.http = http_client()
            .proxy(reqwest::Proxy::https(&self.own[variable]).unwrap())
            .tls_certs_only(reqwest::Certificate::from_pem_bundle(roots.as_bytes()).unwrap())
            .build()
            .unwrap();
        client
    }

    fn roots(&self) -> String {
        std::fs::read_to_string(&self.own["SSL_CERT_FILE"]).unwrap()
    }

    /// Another user of the machine, who has found the port.
    pub fn as_stranger(&mut self) -> Client {
        let address = self.own["HTTPS_PROXY"].rsplit('@').next().unwrap();
        self.own.insert("HTTPS_PROXY".to_owned(), format!("http://{address}"));
        self.as_go()
    }

    pub fn as_go(&self) -> Client {
        self.client("HTTPS_PROXY", &self.roots()).with("user-agent", "Go-http-client/1.1")
    }

    /// What Terragrunt asks for `tfr://HOST/acme/demo/aws`, with or without `?version=`.
    async fn tfr(&self, host: &str, version: Option<&str>) -> Result<Vec<u8>, Box<Got>> {
        let go = self.as_go();
        let services = go.get(&format!("https://{host}{DISCOVERY}")).await.ok()?.json();
        let module = format!("{}acme/demo/aws", services["modules.v1"].as_str().unwrap());
        let version = match version {
            Some(version) => version.to_owned(),
            None => {
                let list = go.get(&format!("{module}/versions")).await.ok()?.json();
                list["modules"][0]["versions"][0]["version"].as_str().unwrap().to_owned()
            }
        };
        let located = go.get(&format!("{module}/{version}/download")).await.ok()?;
        let archive = located.header("x-terraform-get").split('?').next().unwrap();
        go.head(archive).await.ok()?;
        Ok(unpack(&go.get(archive).await.ok()?.body).remove("payload").unwrap())
    }

    /// Sends bytes to the proxy as they are, and returns the connection and the answer's head.
    async fn send(&self, request: &str) -> (BufReader<TcpStream>, String) {
        let address = self.own["HTTPS_PROXY"].rsplit('@').next().unwrap();
        let mut stream = BufReader::new(TcpStream::connect(address).await.unwrap());
        stream.write_all(request.as_bytes()).await.ok();
        let head = read_head(&mut stream).await;
        (stream, head)
    }

    /// Makes the command fail, and returns what `exec` said.
    async fn fail(mut self) -> String {
        drop(self.child.stdin.take());
        String::from_utf8(self.child.wait_with_output().await.unwrap().stderr).unwrap()
    }
}

async fn read_head(stream: &mut BufReader<TcpStream>) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head).await.unwrap_or(0) > 0 {}
    head
}

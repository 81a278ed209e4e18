//! A client that asks the mirror what each ecosystem's real client asks.

use bytes::Bytes;
use http::{HeaderMap, Method};
use serde_json::Value;

use super::archives::{sha256, unpack};
use super::eco::{Eco, HOST};

/// An answer. Its status is 0 if the connection broke, even after the headers.
pub struct Got {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl std::fmt::Debug for Got {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} {:.600}", self.status, self.text())
    }
}

impl Got {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn ok(self) -> Result<Got, Box<Got>> {
        if (200..300).contains(&self.status) { Ok(self) } else { Err(Box::new(self)) }
    }

    /// Asserts an error's status and code, and a part of its message.
    #[track_caller]
    pub fn assert_error(&self, status: u16, code: &str, reason: &str) {
        assert_eq!((self.status, self.json()["error"].as_str()), (status, Some(code)), "{self:?}");
        super::assert_has(self.json()["message"].as_str().unwrap(), reason);
    }
}

pub type Asking<T> = Result<T, Box<Got>>;

#[derive(Debug)]
pub struct Located {
    pub url: String,
    pub sha256: Option<String>,
    pub answer: Got,
}

#[derive(Clone)]
pub struct Client {
    pub base: String,
    pub http: reqwest::Client,
    pub(super) headers: Vec<(String, String)>,
}

pub fn http_client() -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .timeout(super::time::HANG_TIMEOUT);
    // No idle connections: the mirror closes those when a test moves its clock.
    builder.tls_certs_only([]).pool_max_idle_per_host(0)
}

impl Client {
    pub fn new(base: &str) -> Client {
        Client { base: base.to_owned(), http: http_client().build().unwrap(), headers: Vec::new() }
    }

    pub fn trusting(base: &str, ca: &str) -> Client {
        let http =
            http_client().tls_certs_only([reqwest::Certificate::from_pem(ca.as_bytes()).unwrap()]);
        Client { http: http.build().unwrap(), ..Client::new(base) }
    }

    pub fn context(&self, name: &str) -> Client {
        Client { base: format!("{}/c/{name}", self.base), ..self.clone() }
    }

    pub fn with(&self, name: &str, value: &str) -> Client {
        let mut client = self.clone();
        client.headers.push((name.to_owned(), value.to_owned()));
        client
    }

    pub fn bearer(&self, token: &str) -> Client {
        self.with("authorization", &format!("Bearer {token}"))
    }

    pub fn anonymous(&self) -> Client {
        Client { headers: Vec::new(), ..self.clone() }
    }

    /// `target` is a path under the base, or a whole URL.
    pub fn request(&self, method: Method, target: &str) -> reqwest::RequestBuilder {
        let url = if target.starts_with('/') {
            format!("{}{target}", self.base)
        } else {
            target.to_owned()
        };
        self.headers.iter().fold(self.http.request(method, url), |request, (name, value)| {
            request.header(name, value)
        })
    }

    pub async fn send(&self, method: Method, target: &str, body: &str) -> Got {
        let answer = async {
            let response = self.request(method, target).body(body.to_owned()).send().await?;
            Ok(Got {
                status: response.status().as_u16(),
                headers: response.headers().clone(),
                body: response.bytes().await?,
            })
        };
        answer.await.unwrap_or_else(|cause: reqwest::Error| Got {
            status: 0,
            headers: HeaderMap::new(),
            body: format!("{cause:?}").into(),
        })
    }

    pub async fn get(&self, target: &str) -> Got {
        self.send(Method::GET, target, "").await
    }

    pub async fn head(&self, target: &str) -> Got {
        self.send(Method::HEAD, target, "").await
    }

    pub async fn json(&self, target: &str) -> Value {
        self.get(target).await.ok().unwrap().json()
    }

    /// Empty if InfluxDB's index lacks the name.
    pub async fn versions(&self, eco: Eco, name: &str) -> Asking<Vec<String>> {
        if eco == Eco::Git {
            let refs = self.refs(name).await?.into_keys();
            return Ok(refs
                .filter_map(|name| Some(name.strip_prefix("refs/tags/v")?.to_owned()))
                .collect());
        }
        let answer = self.get(&list_path(eco, name)).await.ok()?.json();
        let of = |entries: &Value| -> Vec<Value> {
            let entries = entries
                .as_array()
                .unwrap()
                .iter()
                .filter(|entry| eco != Eco::Influxdb || entry["name"] == name);
            entries.map(|entry| entry["version"].clone()).collect()
        };
        let versions = match eco {
            Eco::NetworkMirror => answer["versions"]
                .as_object()
                .unwrap()
                .keys()
                .map(|key| key.as_str().into())
                .collect(),
            Eco::Module => of(&answer["modules"][0]["versions"]),
            Eco::Cozy => answer["dev"].as_array().cloned().unwrap_or_default(),
            Eco::Influxdb => of(&answer["plugins"]),
            _ => of(&answer["versions"]),
        };
        let mut versions: Vec<String> =
            versions.iter().map(|version| version.as_str().unwrap().to_owned()).collect();
        versions.sort();
        Ok(versions)
    }

    pub async fn locate(&self, eco: Eco, name: &str, version: &str) -> Asking<Located> {
        let answer = self.get(&offer_path(eco, name, version)).await.ok()?;
        let text = |value: &Value| value.as_str().map(str::to_owned);
        let body = if eco == Eco::Module { Value::Null } else { answer.json() };
        let (url, sha256) = match eco {
            Eco::Provider => (text(&body["download_url"]), text(&body["shasum"])),
            Eco::NetworkMirror => {
                let archive = &body["archives"]["linux_amd64"];
                (
                    text(&archive["url"]),
                    archive["hashes"]
                        .as_array()
                        .into_iter()
                        .flatten()
                        .find_map(|hash| Some(hash.as_str()?.strip_prefix("zh:")?.to_owned())),
                )
            }
            Eco::Module => {
                let location = answer.header("x-terraform-get");
                let (url, digest) = location
                    .split_once("?checksum=sha256:")
                    .map_or((location, None), |(url, digest)| (url, Some(digest.to_owned())));
                (url.split_inclusive(".tar.gz").next().map(str::to_owned), digest)
            }
            Eco::Celerity | Eco::Bluelink => (text(&body["downloadUrl"]), text(&body["shasum"])),
            Eco::Git => panic!("a repository has no file to locate"),
            Eco::Cozy => (text(&body["url"]), text(&body["sha256"])),
            Eco::Influxdb => {
                let entry = body["plugins"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .find(|entry| entry["name"] == name && entry["version"] == version);
                let digest = entry
                    .and_then(|entry| text(&entry["hash"]))
                    .map(|hash| hash.replace("sha256:", ""));
                (
                    Some(format!(
                        "{}/{name}-{version}.tar.gz",
                        body["artifacts_url"].as_str().unwrap()
                    )),
                    digest,
                )
            }
        };
        Ok(Located { url: url.unwrap_or_else(|| panic!("no URL in {answer:?}")), sha256, answer })
    }

    /// Downloads with no credential, as the real clients do, and insists on the advertised digest.
    pub async fn download(&self, eco: Eco, name: &str, version: &str) -> Asking<Bytes> {
        if eco == Eco::Git {
            let payload = self.clone_payload(name, &format!("refs/tags/v{version}")).await?;
            return Ok(super::archives::tar_gz(&[("payload", &payload)]));
        }
        let located = self.locate(eco, name, version).await?;
        let archive = self.anonymous().get(&located.url).await.ok()?.body;
        assert!(
            located.sha256.is_none_or(|digest| digest == sha256(&archive)),
            "the mirror served other bytes than it advertised"
        );
        Ok(archive)
    }

    /// The payload that was published.
    pub async fn install(&self, eco: Eco, name: &str, version: &str) -> Asking<Vec<u8>> {
        Ok(unpack(&self.download(eco, name, version).await?).remove("payload").unwrap())
    }
}

pub fn list_path(eco: Eco, name: &str) -> String {
    match eco {
        Eco::Provider => format!("/terraform/providers/{HOST}/acme/{name}/versions"),
        Eco::NetworkMirror => format!("/terraform/mirror/{HOST}/acme/{name}/index.json"),
        Eco::Module => format!("/terraform/modules/{HOST}/acme/{name}/aws/versions"),
        Eco::Celerity => format!("/celerity/v1/plugins/acme/{name}/versions"),
        Eco::Bluelink => format!("/bluelink/v1/plugins/acme/{name}/versions"),
        Eco::Cozy => format!("/cozy/registry/{name}/versions"),
        Eco::Influxdb => "/influxdb/index.json".to_owned(),
        Eco::Git => format!("/git/{HOST}/acme/{name}.git/info/refs?service=git-upload-pack"),
    }
}

pub fn offer_path(eco: Eco, name: &str, version: &str) -> String {
    let list = list_path(eco, name);
    let folder = list.rsplit_once('/').unwrap().0;
    match eco {
        Eco::Provider => format!("{folder}/{version}/download/linux/amd64"),
        Eco::NetworkMirror => format!("{folder}/{version}.json"),
        Eco::Module => format!("{folder}/{version}/download"),
        Eco::Celerity | Eco::Bluelink => format!("{folder}/{version}/package/linux/amd64"),
        Eco::Cozy => format!("{folder}/{version}"),
        Eco::Influxdb | Eco::Git => list,
    }
}

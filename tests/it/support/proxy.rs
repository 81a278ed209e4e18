//! A forward proxy that wants a password, and that alone knows where its names are.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

pub struct Proxy {
    /// With its user and password.
    pub url: String,
    seen: Arc<Mutex<Vec<String>>>,
}

pub const PASSWORD: &str = "proxy-secret";
/// `egress:proxy-secret`
const CREDENTIAL: &str = "basic zwdyzxnzonbyb3h5lxnly3jlda==";

impl Proxy {
    /// It connects only to `routes`, which are by `HOST:PORT`.
    pub async fn start(routes: &[(&str, SocketAddr)]) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy = Proxy {
            url: format!("http://egress:{PASSWORD}@{}", listener.local_addr().unwrap()),
            seen: Arc::default(),
        };
        let routes: Arc<HashMap<String, SocketAddr>> =
            Arc::new(routes.iter().map(|(name, address)| ((*name).to_owned(), *address)).collect());
        let seen = Arc::clone(&proxy.seen);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(relay(stream, Arc::clone(&routes), Arc::clone(&seen)));
            }
        });
        proxy
    }

    /// `CONNECT HOST:PORT` or `GET HOST:PORT`, for each connection that it let through.
    pub fn seen(&self) -> Vec<String> {
        self.seen.lock().clone()
    }
}

async fn relay(
    stream: TcpStream,
    routes: Arc<HashMap<String, SocketAddr>>,
    seen: Arc<Mutex<Vec<String>>>,
) -> std::io::Result<()> {
    let (mut client, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await? > 0 {}
    let mut words = head.split(' ');
    let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let host = target.trim_start_matches("http://").split('/').next().unwrap_or_default();
    if !head.to_lowercase().contains(&format!("proxy-authorization: {CREDENTIAL}")) {
        return client.write_all(b"HTTP/1.1 407 Proxy Authentication Required\r\nproxy-authenticate: Basic\r\ncontent-length: 0\r\n\r\n").await;
    }
    let Some(address) = routes.get(host) else {
        return client.write_all(b"HTTP/1.1 403 Forbidden\r\ncontent-length: 0\r\n\r\n").await;
    };
    seen.lock().push(format!("{method} {host}"));
    let mut server = TcpStream::connect(address).await?;
    match method {
        "CONNECT" => client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?,
        _ => {
            server
                .write_all(head.replace("\r\n\r\n", "\r\nconnection: close\r\n\r\n").as_bytes())
                .await?
        }
    }
    tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
}

//! A forward proxy that wants a password, and that alone knows where its names are. It speaks HTTP
//! and SOCKS5 on one port.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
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
    if client.fill_buf().await?.starts_with(&[5]) {
        return relay_socks(client, &routes, &seen).await;
    }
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

/// RFC 1928, with the password of RFC 1929. It takes names only, so a client cannot resolve them.
async fn relay_socks(
    mut client: BufReader<TcpStream>,
    routes: &HashMap<String, SocketAddr>,
    seen: &Mutex<Vec<String>>,
) -> std::io::Result<()> {
    async fn field(client: &mut BufReader<TcpStream>, after: usize) -> std::io::Result<String> {
        client.read_exact(&mut vec![0; after]).await?;
        let mut bytes = vec![0; client.read_u8().await?.into()];
        client.read_exact(&mut bytes).await?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
    field(&mut client, 1).await?;
    client.write_all(&[5, 2]).await?;
    let (user, password) = (field(&mut client, 1).await?, field(&mut client, 0).await?);
    if (user.as_str(), password.as_str()) != ("egress", PASSWORD) {
        return client.write_all(&[1, 1]).await;
    }
    client.write_all(&[1, 0]).await?;
    let host = format!("{}:{}", field(&mut client, 4).await?, client.read_u16().await?);
    let Some(address) = routes.get(&host) else {
        return client.write_all(&[5, 2, 0, 1, 0, 0, 0, 0, 0, 0]).await;
    };
    seen.lock().push(format!("CONNECT {host}"));
    let mut server = TcpStream::connect(address).await?;
    client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
}

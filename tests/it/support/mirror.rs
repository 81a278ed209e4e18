//! The real server inside the test's process, on a clock that the test can move.

use std::cell::RefCell;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use plugmirror::{Clock, Config, Server};
use tracing_subscriber::prelude::*;

use super::{Cli, Client, files_under};

thread_local! {
    /// A test's server runs on the test's own thread.
    static OWN_LOG: RefCell<Option<String>> = const { RefCell::new(None) };
}
/// What blocking threads log cannot be told apart by test.
static COMMON_LOG: Mutex<String> = Mutex::new(String::new());

struct LogWriter;

impl std::io::Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let line = String::from_utf8_lossy(bytes);
        OWN_LOG
            .with_borrow_mut(|own| own.as_mut().unwrap_or(&mut COMMON_LOG.lock()).push_str(&line));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// What this test's mirrors have logged, as JSON lines.
pub fn logs() -> String {
    OWN_LOG.with_borrow(Clone::clone).unwrap_or_default() + &COMMON_LOG.lock()
}

pub struct Mirror {
    pub client: Client,
    pub admin: Client,
    pub clock: Clock,
    /// Commands on the same configuration and store.
    pub cli: Cli,
    server: Option<Server>,
}

impl std::ops::Deref for Mirror {
    type Target = Client;
    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Mirror {
    pub async fn start(config: &str) -> Mirror {
        Mirror::over(Cli::new(config), Clock::default()).await
    }

    pub async fn over(cli: Cli, clock: Clock) -> Mirror {
        let layer =
            tracing_subscriber::fmt::layer().json().flatten_event(true).with_writer(|| LogWriter);
        let filter = tracing_subscriber::filter::Targets::new()
            .with_target("plugmirror", tracing::Level::DEBUG);
        tracing_subscriber::registry().with(layer).with(filter).try_init().ok();
        OWN_LOG.with_borrow_mut(|own| *own = Some(own.take().unwrap_or_default()));

        let server = Server::start(Config::from_file(cli.config_file()).unwrap(), clock.clone())
            .await
            .unwrap();
        let at = |address: Option<std::net::SocketAddr>| {
            Client::new(&address.map(|address| format!("http://{address}")).unwrap_or_default())
        };
        Mirror {
            client: at(server.http_address()),
            admin: at(server.admin_address()),
            clock,
            cli,
            server: Some(server),
        }
    }

    pub fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    /// Waits until the mirror's background work has ended, or waits for the clock. Work that an
    /// origin's gate holds does neither.
    pub async fn settle(&self) {
        super::soon("the background work ends", self.server().settled()).await;
    }

    pub async fn stop(&mut self) {
        self.server.take().unwrap().shutdown().await;
    }

    /// A new server on the same store and clock.
    pub async fn restart(mut self) -> Mirror {
        self.stop().await;
        Mirror::over(self.cli, self.clock).await
    }

    pub async fn restart_with(mut self, config: &str) -> Mirror {
        self.stop().await;
        self.cli.configure(config);
        Mirror::over(self.cli, self.clock).await
    }

    pub async fn reload_with(&self, config: &str) {
        self.cli.configure(config);
        self.server().reload().await.unwrap();
    }

    pub fn advance(&self, by: Duration) {
        self.clock.advance(by);
    }

    /// The objects in one of the store's top-level folders.
    pub fn stored(&self, area: &str) -> Vec<PathBuf> {
        files_under(&self.cli.store().join(area))
    }

    /// Changes each record in one of the store's top-level folders, and seals it again.
    pub fn edit_records(&self, area: &str, change: impl Fn(&mut serde_json::Value)) {
        for path in self.stored(area) {
            let mut sealed: serde_json::Value =
                serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
            change(&mut sealed["record"]);
            sealed["sha256"] = super::sha256(sealed["record"].to_string()).into();
            super::write(path, sealed.to_string());
        }
    }

    /// What eviction does, to every file.
    pub fn evict_all(&self) {
        self.stored("files").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    }

    /// The sum of the series whose line starts with `plugmirror_{name}` and holds `label`.
    pub async fn metric(&self, name: &str, label: &str) -> f64 {
        let (text, name) = (self.admin.get("/metrics").await.text(), format!("plugmirror_{name}"));
        let lines: Vec<&str> = text
            .lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(&name) && line.contains(label))
            .collect();
        assert!(!lines.is_empty(), "no series {name} with {label}");
        lines.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}

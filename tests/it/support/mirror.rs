//! The real server inside the test's process, on a clock that only the test moves.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use futures_util::future::join_all;
use plugmirror::{Clock, Config, Server};
use tokio::sync::watch;
use tracing::Dispatch;
use tracing::instrument::WithSubscriber;
use tracing_subscriber::prelude::*;

use super::{Cli, Client, files_under, soon};

thread_local! {
    /// The log of each mirror that the test on this thread has started.
    static LOGS: RefCell<Vec<Log>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Default)]
struct Log(watch::Sender<String>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.send_modify(|text| text.push_str(&String::from_utf8_lossy(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Log {
    fn subscriber(self) -> Dispatch {
        let layer = tracing_subscriber::fmt::layer().json().flatten_event(true);
        let filter = tracing_subscriber::filter::Targets::new()
            .with_target("plugmirror", tracing::Level::DEBUG);
        tracing_subscriber::registry()
            .with(layer.with_writer(move || self.clone()))
            .with(filter)
            .into()
    }
}

/// What all of this test's mirrors have logged, as JSON lines, in the order of their starts.
pub fn logs() -> String {
    LOGS.with_borrow(|logs| logs.iter().map(|log| log.0.borrow().clone()).collect())
}

/// Like [`Mirror::run_for`], for mirrors that share one clock.
pub async fn advance_all<'a>(mirrors: impl IntoIterator<Item = &'a Mirror> + Copy, time: Duration) {
    let settle = || join_all(mirrors.into_iter().map(Mirror::settle));
    settle().await;
    mirrors.into_iter().next().unwrap().advance(time);
    settle().await;
}

pub struct Mirror {
    pub client: Client,
    pub admin: Client,
    pub clock: Clock,
    /// Commands on the same configuration and store.
    pub cli: Cli,
    server: Option<Server>,
    log: Log,
    subscriber: Dispatch,
}

impl std::ops::Deref for Mirror {
    type Target = Client;
    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Mirror {
    pub async fn start(config: &str) -> Mirror {
        Mirror::over(Cli::new(config), Clock::frozen()).await
    }

    pub async fn over(cli: Cli, clock: Clock) -> Mirror {
        // While only one subscriber exists, `tracing` asks the current thread's subscriber whether a
        // log statement is wanted, and keeps that answer for all threads.
        static SPARE: LazyLock<Dispatch> = LazyLock::new(|| Log::default().subscriber());
        LazyLock::force(&SPARE);
        let log = Log::default();
        LOGS.with_borrow_mut(|logs| logs.push(log.clone()));
        let subscriber = log.clone().subscriber();

        let start = Server::start(Config::from_file(cli.config_file()).unwrap(), clock.clone());
        let server =
            soon("the mirror starts", start.with_subscriber(subscriber.clone())).await.unwrap();
        soon("the first pass ends", server.settled()).await;
        let at = |address: Option<std::net::SocketAddr>| {
            Client::new(&address.map(|address| format!("http://{address}")).unwrap_or_default())
        };
        Mirror {
            client: at(server.http_address()),
            admin: at(server.admin_address()),
            clock,
            cli,
            server: Some(server),
            log,
            subscriber,
        }
    }

    pub fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    /// Waits until the mirror's background work has ended, or waits for the clock. Work that an
    /// origin's gate holds does neither.
    pub async fn settle(&self) {
        soon("the background work ends", self.server().settled()).await;
    }

    /// Advances the clock while the mirror is at rest, and waits for the periodic work that is then
    /// due. Each periodic job runs once at most.
    pub async fn run_for(&self, time: Duration) {
        advance_all([self], time).await;
    }

    /// What this mirror has logged, as JSON lines.
    pub fn logs(&self) -> String {
        self.log.0.borrow().clone()
    }

    /// Waits until this mirror has logged `text`.
    pub async fn wait_for_log(&self, text: &str) {
        soon(text, self.log.0.subscribe().wait_for(|log| log.contains(text))).await.unwrap();
    }

    /// Advances the clock by `step`, five times at most, until `event` comes. This is for a timeout
    /// that starts at a moment that the test cannot see, for example in another process.
    pub async fn advance_until(&self, step: Duration, event: impl Future<Output = ()>) {
        let mut event = std::pin::pin!(event);
        for _ in 0..5 {
            self.advance(step);
            if super::time::within(Duration::from_secs(1), &mut event).await.is_some() {
                return;
            }
        }
        event.await;
    }

    pub async fn stop(&mut self) {
        let shutdown = self.server.take().unwrap().shutdown();
        soon("the mirror stops", shutdown.with_subscriber(self.subscriber.clone())).await;
    }

    /// Ends the server at once, so that it sends the bucket nothing more.
    pub fn crash(&mut self) {
        self.server = None;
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
        self.server().reload().with_subscriber(self.subscriber.clone()).await.unwrap();
    }

    /// Moves the clock at once, which times out whatever the mirror is waiting for. With a bucket
    /// that may be a background write, so there [`Mirror::run_for`] is the usual choice.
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

    pub async fn metric(&self, name: &str, label: &str) -> f64 {
        self.admin.metric(name, label).await
    }
}

impl Client {
    /// The sum of the series whose line starts with `plugmirror_{name}` and holds `label`.
    pub async fn metric(&self, name: &str, label: &str) -> f64 {
        let (text, name) = (self.get("/metrics").await.text(), format!("plugmirror_{name}"));
        let lines: Vec<&str> = text
            .lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(&name) && line.contains(label))
            .collect();
        assert!(!lines.is_empty(), "no series {name} with {label}");
        lines.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}

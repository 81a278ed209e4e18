//! Upstreams that take only so many requests at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use plugmirror::Clock;

use crate::support::*;

#[tokio::test]
async fn a_refused_request_is_sent_again_at_a_slower_pace() {
    for (header, wait) in [("x-ratelimit-reset", "0.4"), ("retry-after", "1"), ("x-other", "")] {
        for eco in [Eco::Provider, Eco::Module, Eco::Celerity, Eco::Cozy] {
            let registry = Registry::start().await;
            for name in ["first", "second"] {
                registry.publish(eco, name, "1.0.0", name);
            }
            let mirror = Mirror::start(&registry.config("")).await;
            mirror.install(eco, "first", "1.0.0").await.unwrap();
            // This is one more refusal than the attempts that an outage gets.
            let requests = AtomicUsize::new(0);
            registry.api.handle(move |_| {
                let is_refused = requests.fetch_add(1, Ordering::SeqCst) < 4;
                is_refused.then(|| Script::status(429).header(header, wait))
            });
            assert_eq!(mirror.install(eco, "second", "1.0.0").await.unwrap(), b"second");
        }
    }
}

#[tokio::test]
async fn prefetch_keeps_to_a_registry_that_takes_30_requests_a_second() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    let mut calls = String::new();
    for number in 0..40 {
        registry.publish(Eco::Module, &format!("m{number}"), "1.0.0", "one");
        calls += &format!("module \"m{number}\" {{\n source = \"{HOST}/acme/m{number}/aws\"\n}}\n");
    }
    cli.write("project/main.tf", calls);
    // A command runs in real time, so the registry counts in real seconds too.
    let (clock, window) = (Clock::default(), parking_lot::Mutex::new((0, 0)));
    let refusals = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&refusals);
    registry.api.handle(move |_| {
        let now = clock.system_time().duration_since(std::time::UNIX_EPOCH).unwrap();
        let (second, count) = &mut *window.lock();
        (*second, *count) = (now.as_secs(), if *second == now.as_secs() { *count + 1 } else { 1 });
        let wait = Duration::from_secs(*second + 1) - now;
        (*count > 30).then(|| {
            counter.fetch_add(1, Ordering::SeqCst);
            Script::status(429).header("x-ratelimit-reset", &format!("{:.3}", wait.as_secs_f64()))
        })
    });
    assert_has(cli.ok(&["prefetch", "project"]).await.out, "Downloaded 40");
    assert!(refusals.load(Ordering::SeqCst) < 40, "{refusals:?}");
}

//! A capped bucket that several replicas fill.

use std::time::Duration;

use plugmirror::Clock;

use crate::eviction::{install_each, states};
use crate::support::s3::S3;
use crate::support::*;

fn lists_files(requests: &[String]) -> bool {
    requests.iter().any(|line| line.contains("prefix=mirror%2Ffiles"))
}

#[tokio::test]
async fn what_is_hot_on_one_replica_is_spared_by_another_which_lists_nothing() {
    let (s3, registry, clock) = (S3::start().await, Registry::start().await, Clock::frozen());
    for (seed, name) in ["a", "b", "c", "d"].into_iter().enumerate() {
        registry.publish(Eco::Provider, name, "1.0.0", noise(seed as u64, 400_000));
    }
    let config = s3.config("max_size: 1MB") + &registry.config("");
    let busy = Mirror::over(Cli::new(&config), clock.clone()).await;
    assert!(s3.stored("").iter().any(|path| path.ends_with("census.json")));
    s3.take_requests();
    let other = Mirror::over(Cli::new(&config), clock.clone()).await;
    let pass = async || advance_all([&busy, &other], Duration::from_secs(2)).await;
    let counted = async |replica: &Mirror, megabytes: f64| {
        pass().await;
        let size = replica.metric("store_size_bytes", "").await;
        assert!((size / 1e6 - megabytes).abs() < 0.1, "{size}");
    };
    install_each(&busy, &["a"]).await;
    counted(&busy, 0.4).await;
    install_each(&other, &["b"]).await;
    counted(&other, 0.8).await;
    for (new, evictions) in [("c", 1.0), ("d", 2.0)] {
        let journals = || s3.stored("uses").iter().flat_map(std::fs::read).collect::<Vec<_>>();
        advance_all([&busy, &other], Duration::from_secs(5)).await;
        let now =
            jiff::Timestamp::try_from(clock.system_time()).unwrap().strftime("%FT%T").to_string();
        install_each(&busy, &["a"]).await;
        pass().await;
        let all = String::from_utf8(journals().concat()).unwrap();
        assert!(all.split('"').any(|word| word.ends_with('Z') && *word >= *now), "{all}");
        install_each(&other, &[new]).await;
        pass().await;
        assert_eq!(other.metric("evictions_total", "").await, evictions);
    }
    assert!(!lists_files(&s3.take_requests()));
    assert_eq!(states(&Cli::new(&config)).await, ["held", "evicted", "evicted", "held"]);
}

#[tokio::test]
async fn a_command_that_adds_a_file_lists_nothing() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    for more in ["", "max_size: 1GB"] {
        let cli = Cli::new(&(s3.config(more) + &registry.config("")));
        let name = format!("demo{}", more.len());
        registry.publish(Eco::Cozy, &name, "1.0.0", more);
        cli.ok(&["gc"]).await;
        s3.take_requests();
        cli.ok(&["prefetch", &Eco::Cozy.reference(&name)]).await;
        assert!(!lists_files(&s3.take_requests()), "{more}");
    }
}

//! Commands that look at a store, and those that shrink it.

use super::*;
use crate::support::s3::S3;

#[tokio::test]
async fn commands_that_add_nothing_create_no_store() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    for store in [String::new(), s3.config("")] {
        let cli = Cli::new(&(store + &registry.config("")));
        for (command, code) in [
            (&["verify"][..], 1),
            (&["ls"], 0),
            (&["gc"], 0),
            (&["explain", "cozy:demo"], 0),
            (&["purge", "cozy:*"], 1),
            (&["export", "--output", "all.tar"], 1),
        ] {
            assert_has(cli.run(command).await.expect(code).err, "there is no store at");
            assert!(!cli.path("data").exists(), "{command:?}");
        }
    }
    assert!(s3.take_requests().iter().all(|request| !request.starts_with("PUT")));
}

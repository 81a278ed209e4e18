//! The suite for every store, against a real MinIO.

use std::process::Stdio;

use super::free_port;
use crate::support::s3::{ACCESS_KEY, SECRET_KEY};
use crate::support::*;

#[tokio::test]
#[ignore = "needs minio"]
async fn the_store_suite_passes_on_minio() {
    let (home, address) = (Cli::new("contexts: {}"), format!("127.0.0.1:{}", free_port()));
    // On a single drive, each folder at the top is a bucket.
    std::fs::create_dir_all(home.path("drive/bucket")).unwrap();
    let mut minio = home.program("minio");
    minio.envs([("MINIO_ROOT_USER", ACCESS_KEY), ("MINIO_ROOT_PASSWORD", SECRET_KEY)]);
    minio.envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off")]);
    minio.args(["server", "--quiet", "--address", &address, "drive"]);
    let _minio = minio.stdout(Stdio::null()).spawn().unwrap();
    let server = Client::new(&format!("http://{address}"));
    eventually("MinIO is ready", async || server.get("/minio/health/cluster").await.status == 200)
        .await;

    let options = format!(
        "endpoint: '{}', region: us-east-1, access_key_id: {ACCESS_KEY}, secret_access_key: {SECRET_KEY}",
        server.base
    );
    let store = async |more: &str| {
        format!(
            "store: {{url: 's3://bucket/{}', options: {{{options}}}, {more}}}\n",
            fastrand::u64(..)
        )
    };
    let probed =
        Cli::new(&(store("").await + "contexts: {}")).ok(&["check-config", "--probe"]).await;
    assert_has(probed.out, "and so do conditional writes");
    crate::stores::suite(store).await;
}

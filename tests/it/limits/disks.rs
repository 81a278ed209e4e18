//! A disk that is full, or takes no writes.

use super::*;

#[tokio::test]
async fn a_full_disk_is_a_clear_error_and_never_a_short_file() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "small", "1.0.0", "one");
    registry.publish(Eco::Provider, "large", "1.0.0", noise(1, 2 << 20));
    let cli = Cli::new(&registry.config(""));
    // Writes fail past some hundred kilobytes, as on a disk that fills.
    let serving = limited(&cli, "-f 400").await;
    assert!(matches!(
        serving.client.install(Eco::Provider, "large", "1.0.0").await.unwrap_err().status,
        0 | 500
    ));
    assert_eq!(serving.client.install(Eco::Provider, "small", "1.0.0").await.unwrap(), b"one");
    assert_has(serving.stop().await, "check the free space in `data_dir`");
    assert_has(cli.ok(&["verify"]).await.out, "Checked 1 pin, 1 intact file");
}

#[tokio::test]
async fn a_store_that_takes_no_writes_still_gets_verified_files_to_clients() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    // Permissions do not stop root. A link to nowhere reads as empty and refuses every write.
    for area in ["files", "documents", "busy"] {
        std::os::unix::fs::symlink("/proc/nowhere", mirror.cli.store().join(area)).unwrap();
    }
    assert_eq!(mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"one");
    assert!(
        mirror.metric("store_errors_total", "").await > 0.0 && mirror.stored("pins").is_empty()
    );

    std::fs::remove_dir_all(mirror.cli.path("data/spool")).unwrap();
    mirror.cli.write("data/spool", "");
    mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap_err().assert_error(
        500,
        "store_failed",
        "`data_dir` is writable",
    );
}

#[tokio::test]
async fn a_held_repository_is_served_without_a_spool() {
    let registry = Registry::start().await;
    registry.publish(Eco::Git, "net", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    cli.ok(&["prefetch", &Eco::Git.reference("net")]).await;
    for folder in ["data/spool", "data/indexes"] {
        std::fs::remove_dir_all(cli.path(folder)).unwrap();
        cli.write(folder, "");
    }
    std::fs::create_dir(cli.path("tmp")).unwrap();
    let serving = cli.with("TMPDIR", cli.path("tmp")).serve().await;
    assert_eq!(serving.client.install(Eco::Git, "net", "1.0.0").await.unwrap(), b"one");
    serving.stop().await;
    assert!(files_under(&cli.path("tmp")).is_empty());
}

#[tokio::test]
async fn a_store_that_cannot_pin_is_shown_as_unhealthy_until_it_can() {
    let registry = Registry::start().await;
    let mirror = Mirror::start(&registry.config("")).await;
    for (area, status, effect) in
        [("pins", 503, "cannot be pinned"), ("documents", 200, "cannot be kept")]
    {
        let folder = mirror.cli.store().join(area);
        std::os::unix::fs::symlink("/proc/nowhere", &folder).unwrap();
        let ready = mirror.admin.get("/readyz").await;
        assert_eq!(ready.status, status);
        let probed = mirror.cli.run(&["check-config", "--probe"]).await.expect(1).out;
        for text in [ready.text(), mirror.admin.get("/").await.text(), probed] {
            assert_has(text, format!("{effect}: cannot write in {}", folder.display()));
        }
        assert_eq!(mirror.metric("store_writable", "").await, 0.0);
        assert_eq!(mirror.admin.get("/healthz").await.status, 200);

        std::fs::remove_file(folder).unwrap();
        assert_eq!(mirror.admin.get("/readyz").await.text(), "ok\n");
        assert_eq!(mirror.metric("store_writable", "").await, 1.0);
    }
}

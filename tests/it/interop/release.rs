//! The release files, installed outside the checkout.

use super::{project, tool};
use crate::support::process::binary;
use crate::support::*;

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_tarball_and_the_debian_package_install_and_work() {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    let shell = async |script: &str| tool(&cli, "sh", &["-ec", script]).await.expect(0).out;
    // Without its debug information the binary packs in a fraction of the time.
    tool(&cli, "strip", &["-o", "plugmirror", binary()]).await.expect(0);
    let builder = cli.with("PLUGMIRROR_BINARY", cli.path("plugmirror"));
    tool(&builder, &project("release/build"), &["dist"]).await.expect(0);
    assert_eq!(shell("cd dist && sha256sum --check SHA256SUMS").await.lines().count(), 2);

    shell("mkdir local && tar -xzf dist/*.tar.gz -C local --strip-components 1").await;
    // dpkg gets a root and a database of its own, in which none of the dependencies is installed.
    let dpkg =
        "dpkg --root \"$PWD/root\" --log dpkg.log --force-depends,not-root,script-chrootless";
    shell(&format!("mkdir -p root/var/lib/dpkg && {dpkg} --install dist/*.deb")).await;
    for (folder, prefix, page) in [("local", "/usr/local", "1"), ("root/usr", "/usr", "1.gz")] {
        let installed = format!("{folder}/bin/plugmirror");
        assert_has(shell(&format!("{installed} --version")).await, env!("CARGO_PKG_VERSION"));
        assert_has(
            shell(&format!("{installed} prefetch cozy:demo --data-dir {folder}.data")).await,
            "Downloaded 1",
        );
        assert_has(
            shell(&format!("zcat -f {folder}/share/man/man1/plugmirror-purge.{page}")).await,
            "unused",
        );
        assert_has(
            shell(&format!(
                "bash -c '. {folder}/share/bash-completion/completions/*; complete -p'"
            ))
            .await,
            "plugmirror",
        );
        assert_has(
            shell(&format!("cat {folder}/lib/systemd/system/*")).await,
            format!("ExecStart={prefix}/bin/plugmirror "),
        );
    }
    shell("root/usr/bin/plugmirror check-config --config root/etc/plugmirror/plugmirror.yaml")
        .await;
    shell(&format!("{dpkg} --remove plugmirror")).await;
    assert!(!cli.path("root/usr/bin/plugmirror").exists());
    assert!(cli.path("root/etc/plugmirror/plugmirror.yaml").exists());
}

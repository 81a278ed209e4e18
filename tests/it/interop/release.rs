//! The release files, installed outside the checkout.

use super::terraform::direct;
use super::{project, tool};
use crate::support::process::variable;
use crate::support::*;

fn static_binary() -> String {
    variable("PLUGMIRROR_STATIC_BINARY").expect("PLUGMIRROR_STATIC_BINARY is not set")
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_tarball_and_the_debian_package_install_and_work() {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    let shell = async |script: &str| tool(&cli, "sh", &["-ec", script]).await.expect(0).out;
    let builder = cli.with("PLUGMIRROR_BINARY", static_binary());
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

#[tokio::test]
#[ignore = "needs root"]
async fn the_linux_binary_runs_terraform_in_a_root_that_has_no_libc() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    let needs = format!(
        "terraform {{\n required_providers {{\n demo = {{ source = \"{HOST}/acme/demo\" }}\n }}\n}}\n"
    );
    cli.write("main.tf", needs);
    cli.write("direct.tfrc", direct(&registry));
    tool(&cli.with("TF_CLI_CONFIG_FILE", "direct.tfrc"), "terraform", &["init"]).await.expect(0);

    // The registry is found by its name, though this root asks for a service that it lacks.
    let config = String::from_utf8(cli.read("config.yaml")).unwrap();
    cli.write("root/config.yaml", config.replace("//127.0.0.1", "//registry.corp.test"));
    cli.write("root/etc/hosts", "127.0.0.1 registry.corp.test\n");
    cli.write("root/etc/nsswitch.conf", "hosts: absent [UNAVAIL=return] files\n");
    cli.write("root/project/main.tf", cli.read("main.tf"));
    std::fs::copy(static_binary(), cli.path("root/plugmirror")).unwrap();
    // HashiCorp's own build of Terraform is static too, unlike others that may be on `PATH`.
    let script = "cd root; mkdir dev proc tmp
        for one in $(which -a terraform); do ldd $one >/dev/null || cp $one .; done
        mount --rbind /dev dev; mount --rbind /proc proc
        chroot=$(command -v chroot)
        export HOME=/ PATH=/ PLUGMIRROR_CONFIG=/config.yaml
        \"$chroot\" . /plugmirror prefetch --strict /project
        \"$chroot\" . /plugmirror exec --offline -- terraform -chdir=project init";
    tool(&cli, "unshare", &["--mount", "sh", "-ec", script]).await.expect(0);
    assert_eq!(cli.read("root/project/.terraform.lock.hcl"), cli.read(".terraform.lock.hcl"));
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_workflow_passes_its_checker_and_its_chart_names_the_published_image() {
    let cli = Cli::new("contexts: {}");
    tool(&cli, "actionlint", &[&project(".github/workflows/release.yaml")]).await.expect(0);
    tool(&cli, &project("release/chart"), &["images.test/acme/plugmirror", "."]).await.expect(0);
    let version = env!("CARGO_PKG_VERSION");
    let rendered = tool(&cli, "helm", &["template", &format!("plugmirror-{version}.tgz")]).await;
    assert_has(rendered.expect(0).out, format!("images.test/acme/plugmirror:{version}"));
}

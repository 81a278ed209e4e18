//! The machines that CI jobs run on. These tests need root, to mount and to act as other users.

use super::tool;
use crate::support::pki::Authority;
use crate::support::process::binary;
use crate::support::*;

#[tokio::test]
#[ignore = "needs root"]
async fn a_ca_in_the_environment_adds_to_the_systems_roots() {
    let (public, company) = (Authority::new("public"), Authority::new("company"));
    for (authority, variable, value) in [
        (&public, "SSL_CERT_FILE", "company/ca.pem"),
        (&public, "SSL_CERT_FILE", "missing.pem"),
        (&public, "SSL_CERT_DIR", "company"),
        (&company, "SSL_CERT_FILE", "company/ca.pem"),
    ] {
        let origin = async || Origin::listen(Some(authority)).await;
        let (registry, bucket) = (Registry::on(origin().await, origin().await), origin().await);
        let cli = Cli::new(&registry.config("")).with(variable, value);
        cli.write("system/ca-certificates.crt", public.pem());
        cli.write("company/ca.pem", company.pem());
        let run = async |arguments: &[&str]| {
            let script = "mount --bind system /etc/ssl/certs && exec \"$@\"";
            let inside = ["--mount", "sh", "-c", script, "sh", binary()];
            tool(&cli, "unshare", &[&inside, arguments].concat()).await
        };
        for eco in [Eco::Cozy, Eco::Git] {
            registry.publish(eco, "demo", "1.0.0", "one");
            run(&["prefetch", &eco.reference("demo")]).await.expect(0);
        }
        let options = format!("endpoint: '{}', access_key_id: a, secret_access_key: b", bucket.url);
        let store = format!("store: {{url: 's3://cache', options: {{{options}}}}}\n");
        cli.configure(&(store + &registry.config("")));
        let ran = run(&["ls"]).await;
        assert!(!bucket.asked().is_empty(), "{variable}={value}: {ran:?}");
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn repositories_are_served_from_a_volume_with_a_forced_owner() {
    let registry = Registry::start().await;
    registry.publish(Eco::Git, "net", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    // The mount ends with the namespace's last process, which is the script.
    let script = format!(
        "mkdir volume data; bindfs --force-user=4321 --chown-ignore volume data
        \"$0\" exec -- git clone -q --branch v1.0.0 https://{HOST}/acme/net; cat net/payload"
    );
    let inside = ["--mount", "--pid", "--fork", "--mount-proc", "sh", "-ec", &script, binary()];
    assert_eq!(tool(&cli, "unshare", &inside).await.expect(0).out, "one");
}

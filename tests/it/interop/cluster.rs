//! The Helm chart against a real Kubernetes API server, which has no nodes and so runs no pods.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::process::Child;

use super::{free_port, listening, project, tool};
use crate::support::pki::Authority;
use crate::support::*;

struct Cluster {
    cli: Cli,
    _servers: [Child; 2],
}

impl Cluster {
    async fn start() -> Cluster {
        let (cli, authority) = (Cli::new("contexts: {}"), Authority::new("cluster"));
        let (certificate, key) = authority.issue();
        cli.write("ca.pem", authority.pem());
        cli.write("tls.crt", certificate);
        cli.write("tls.key", key);
        cli.write("tokens.csv", "secret,admin,1,system:masters\n");
        let spawn = |program: &str, arguments: &str| {
            let mut command = cli.program(program);
            command.args(arguments.split_whitespace()).stdout(Stdio::null()).stderr(Stdio::null());
            command.kill_on_drop(true).spawn().unwrap()
        };
        let etcd_port = free_port();
        let etcd_url = format!("http://127.0.0.1:{etcd_port}");
        let etcd = spawn(
            "etcd",
            &format!(
                "--data-dir=etcd --unsafe-no-fsync --listen-peer-urls=http://127.0.0.1:0
            --listen-client-urls={etcd_url} --advertise-client-urls={etcd_url}"
            ),
        );
        listening(etcd_port).await;
        let port = free_port();
        let server = spawn(
            "kube-apiserver",
            &format!(
                "--etcd-servers={etcd_url} --secure-port={port} --bind-address=127.0.0.1
            --advertise-address=127.0.0.1 --endpoint-reconciler-type=none
            --tls-cert-file=tls.crt --tls-private-key-file=tls.key --token-auth-file=tokens.csv
            --service-account-issuer=https://127.0.0.1 --service-account-key-file=tls.crt
            --service-account-signing-key-file=tls.key --service-cluster-ip-range=10.96.0.0/16"
            ),
        );
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": {"server": format!("https://127.0.0.1:{port}"), "certificate-authority": "../ca.pem"}}],
            "users": [{"name": "admin", "user": {"token": "secret"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "current-context": "test",
        });
        cli.write(".kube/config", config.to_string());
        listening(port).await;
        let is_ready = async || tool(&cli, "kubectl", &["get", "--raw=/readyz"]).await.code == 0;
        eventually("the API server is ready", is_ready).await;
        Cluster { cli, _servers: [etcd, server] }
    }

    async fn run(&self, program: &str, arguments: &[&str]) -> String {
        tool(&self.cli, program, arguments).await.expect(0).out
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_helm_chart_installs_and_upgrades() {
    let (cluster, chart) = (Cluster::start().await, project("deploy/helm/plugmirror"));
    let fleet = format!("--values={}", project("deploy/helm/fleet.values.yaml"));
    // The server does not know the Prometheus operator's kinds.
    let fleet = [fleet.as_str(), "--set=serviceMonitor.enabled=false"];
    let claim = ["--set=data.existingClaim=store"];
    let steps: [(&[&str], &str); 4] = [
        (&[], "emptyDir"),
        (&claim, "persistentVolumeClaim"),
        (&fleet, "emptyDir"),
        (&claim, "persistentVolumeClaim"),
    ];
    // Helm 4 lets the server apply changes, and Helm 3 works out a patch by itself.
    for is_server_side in [true, false] {
        let name = format!("plugmirror-{is_server_side}");
        let mode = format!("--server-side={is_server_side}");
        for (values, volume) in steps {
            let upgrade = ["upgrade", "--install", "--reset-values", &mode, &name, &chart];
            cluster.run("helm", &[&upgrade, values].concat()).await;
            let stored = cluster.run("kubectl", &["get", "deployment", &name, "-o=json"]).await;
            let spec = &serde_json::from_str::<Value>(&stored).unwrap()["spec"];
            assert!(spec["template"]["spec"]["volumes"][0][volume].is_object(), "{spec}");
            let stops_old_pod_first = spec["strategy"]["rollingUpdate"]["maxSurge"] == 0;
            assert_eq!(stops_old_pod_first, values == claim, "{spec}");
        }
    }
}

//! What is under `deploy/`: rendered, validated, and started. `cluster.rs` installs the chart.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::{project, tool};
use crate::support::pki::Authority;
use crate::support::s3::{S3, SECRET_KEY};
use crate::support::*;

const ON_LOOPBACK: [&str; 4] =
    ["--offline", "--data-dir=data", "--http=127.0.0.1:0", "--admin=127.0.0.1:0"];

async fn validated(cli: &Cli, manifests: String) -> Vec<Value> {
    cli.write("manifests.yaml", &manifests);
    let said =
        tool(cli, "kubernetes-validate", &["--strict", "manifests.yaml"]).await.expect(0).all();
    assert!(
        said.lines().all(|line| line.contains(" passed for ") || line.contains("ServiceMonitor")),
        "{said}"
    );
    serde_saphyr::from_multiple(&manifests).unwrap()
}

fn of_kind<'a>(manifests: &'a [Value], kind: &str) -> &'a Value {
    manifests.iter().find(|manifest| manifest["kind"] == kind).unwrap_or(&Value::Null)
}

/// Starts the binary as a container would be started, but offline and on loopback.
async fn starts(cli: &Cli, arguments: &[String]) {
    let is_listener =
        |argument: &&String| argument.starts_with("--http=") || argument.starts_with("--admin=");
    let mut command = cli.command(
        &arguments
            .iter()
            .filter(|argument| !is_listener(argument))
            .map(String::as_str)
            .chain(ON_LOOPBACK)
            .collect::<Vec<_>>(),
    );
    command.env_remove("PLUGMIRROR_CONFIG");
    let serving = cli.launch(command).await;
    assert_eq!(
        (
            serving.admin.get("/readyz").await.status,
            serving.client.get("/.well-known/terraform.json").await.status
        ),
        (200, 200)
    );
    assert_has(serving.admin.get("/metrics").await.text(), "plugmirror_store_up 1");
    serving.stop().await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_helm_chart_renders_valid_manifests_that_start_the_mirror() {
    let (chart, fleet, s3) = (
        project("deploy/helm/plugmirror"),
        format!("--values={}", project("deploy/helm/fleet.values.yaml")),
        S3::start().await,
    );
    let bucket = format!(
        "--set=config.store.url=s3://bucket/a,config.store.options.endpoint={}",
        s3.endpoint
    );
    let variants: [(&[&str], usize); 3] = [
        (&[], 5),
        (
            &[
                "--set=tlsSecret=own,existingSecret=own,data.existingClaim=own,networkPolicy.enabled=true",
            ],
            6,
        ),
        (&[&fleet, &bucket], 11),
    ];
    for (values, objects) in variants {
        let cli = Cli::new("contexts: {}")
            .with("AWS_ACCESS_KEY_ID", "test-key-id")
            .with("AWS_SECRET_ACCESS_KEY", SECRET_KEY);
        tool(&cli, "helm", &[&["lint", "--strict", &chart], values].concat()).await.expect(0);
        let manifests = validated(
            &cli,
            tool(&cli, "helm", &[&["template", "mirror", &chart], values].concat())
                .await
                .expect(0)
                .out,
        )
        .await;
        assert_eq!(manifests.len(), objects);

        let container =
            &of_kind(&manifests, "Deployment")["spec"]["template"]["spec"]["containers"][0];
        let mut arguments: Vec<String> = serde_json::from_value(container["args"].clone()).unwrap();
        arguments[2].insert(0, '.');
        for mount in container["volumeMounts"].as_array().unwrap() {
            let file = |name: &str, content: &[u8]| {
                cli.write(&format!(".{}/{name}", mount["mountPath"].as_str().unwrap()), content)
            };
            let entries = |kind| {
                of_kind(&manifests, kind)["data"]
                    .as_object()
                    .into_iter()
                    .flatten()
                    .map(|(name, value)| (name, value.as_str().unwrap()))
            };
            match mount["name"].as_str().unwrap() {
                "config" => {
                    entries("ConfigMap").for_each(|(name, text)| drop(file(name, text.as_bytes())))
                }
                "secrets" => entries("Secret").for_each(|(name, text)| {
                    drop(file(name, &BASE64_STANDARD.decode(text).unwrap()))
                }),
                "tls" => {
                    let (certificate, key) = Authority::new("cluster").issue();
                    let _files =
                        (file("tls.crt", certificate.as_bytes()), file("tls.key", key.as_bytes()));
                    arguments.extend(["--https".into(), "127.0.0.1:0".into()]);
                }
                _ => {}
            }
        }
        starts(&cli, &arguments).await;
    }
    for (values, reason) in [
        ("replicaCount=2", "set config.store.url"),
        ("replicas=2", "replicas"),
        ("config.listen.http=x", "listen"),
        ("data.sizeLimit=2GB", "such as 20Gi"),
        ("ingress.enabled=true,ingress.hosts={a}", "public_url"),
    ] {
        assert_has(
            tool(&Cli::new("contexts: {}"), "helm", &["template", &chart, "--set", values])
                .await
                .expect(1)
                .err,
            reason,
        );
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_helm_chart_fits_the_drain_and_exposes_only_what_is_asked_for() {
    let (cli, chart) = (Cli::new("contexts: {}"), project("deploy/helm/plugmirror"));
    let render = async |values: &str| {
        let rendered =
            tool(&cli, "helm", &["template", &chart, "--set", values]).await.expect(0).out;
        validated(&cli, rendered.clone()).await;
        rendered
    };
    let secure = render("tlsSecret=own,networkPolicy.enabled=true,podSecurityContext=null").await;
    assert!(!secure.contains("8080") && !secure.contains("65532"), "{secure}");
    assert_has(secure, "shutdown_timeout: 45s");
    let both =
        render("tlsSecret=own,service.plainHttp=true,terminationGracePeriodSeconds=300").await;
    for part in ["port: 8080", "runAsUser: 65532", "shutdown_timeout: 285s"] {
        assert_has(&both, part);
    }
    for (values, cap) in [
        ("replicaCount=1", "max_size: 10GiB"),
        ("data.sizeLimit=2Gi", "max_size: 1GiB"),
        ("data.sizeLimit=1.5Gi", "max_size: 768MiB"),
        ("data.sizeLimit=1G", "max_size: 476MiB"),
        ("data.sizeLimit=2Gi,config.store.max_size=5MB", "max_size: 5MB"),
        ("data.sizeLimit=2Gi,config.store.url=s3://a/b", "local_size: 1GiB"),
    ] {
        assert_has(render(values).await, cap);
    }
    let behind = "tlsSecret=own,ingress.enabled=true,ingress.hosts={a},config.public_url=https://a";
    assert_has(render(behind).await, "port: {name: http}");
    assert_has(render(&format!("{behind},service.plainHttp=false")).await, "port: {name: https}");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_helm_chart_takes_the_usual_values_as_a_subchart() {
    let (cli, chart) = (Cli::new("contexts: {}"), project("deploy/helm/plugmirror"));
    let dependency = format!(
        "{{name: plugmirror, version: '*', repository: 'file://{chart}', condition: plugmirror.enabled}}"
    );
    cli.write(
        "top/Chart.yaml",
        format!("apiVersion: v2\nname: top\nversion: 1.0.0\ndependencies: [{dependency}]"),
    );
    cli.write(
        "top/values.yaml",
        "plugmirror:
  enabled: true
  fullnameOverride: cache
  priorityClassName: high
  serviceAccount: {name: puller}
  extraVolumes: [{name: roots, configMap: {name: roots}}]
  extraVolumeMounts: [{name: roots, mountPath: /roots}]",
    );
    tool(&cli, "helm", &["dependency", "update", "top"]).await.expect(0);
    for creates in [true, false] {
        let value = format!("--set=plugmirror.serviceAccount.create={creates}");
        let rendered = tool(&cli, "helm", &["template", "top", &value]).await.expect(0).out;
        let manifests = validated(&cli, rendered).await;
        let account = of_kind(&manifests, "ServiceAccount")["metadata"]["name"].as_str();
        assert_eq!(account, creates.then_some("puller"));
        let deployment = of_kind(&manifests, "Deployment");
        assert_eq!(deployment["metadata"]["name"], "cache");
        let pod = &deployment["spec"]["template"]["spec"];
        assert_eq!([&pod["serviceAccountName"], &pod["priorityClassName"]], ["puller", "high"]);
        assert_eq!(pod["volumes"][2]["configMap"]["name"], "roots");
        assert_eq!(pod["containers"][0]["volumeMounts"][2]["mountPath"], "/roots");
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_sidecar_example_is_valid_and_starts() {
    let cli = Cli::new("contexts: {}");
    let manifests = validated(
        &cli,
        tool(&cli, "kubectl", &["kustomize", &project("deploy/sidecar")]).await.expect(0).out,
    )
    .await;
    let sidecar = &of_kind(&manifests, "Job")["spec"]["template"]["spec"]["initContainers"][0];
    assert_eq!(sidecar["restartPolicy"], "Always");
    starts(&cli, &serde_json::from_value::<Vec<String>>(sidecar["args"].clone()).unwrap()).await;
    tool(
        &cli.with("TF_CLI_CONFIG_FILE", project("deploy/sidecar/terraformrc")),
        "terraform",
        &["fmt", "-check", &project("deploy/sidecar")],
    )
    .await
    .expect(0);
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_image_compose_file_and_unit_pass_their_checkers() {
    let cli = Cli::new("contexts: {}");
    tool(&cli, "hadolint", &[&project("deploy/Dockerfile")]).await.expect(0);

    let compose: Value = serde_saphyr::from_str(
        &std::fs::read_to_string(project("deploy/compose/compose.yaml")).unwrap(),
    )
    .unwrap();
    let volumes = compose["services"]
        .as_object()
        .unwrap()
        .values()
        .flat_map(|service| service["volumes"].as_array().unwrap());
    for (source, target) in
        volumes.filter_map(|volume| volume.as_str()?.strip_suffix(":ro")?.split_once(':'))
    {
        cli.write(
            &format!(".{target}"),
            std::fs::read(project(&format!("deploy/compose/{source}"))).unwrap(),
        );
    }
    assert_has(
        tool(&cli, "promtool", &["check", "config", "etc/prometheus/prometheus.yml"])
            .await
            .expect(0)
            .out,
        "1 rule files found",
    );
    starts(
        &cli,
        &serde_json::from_str::<Vec<String>>(
            &compose["services"]["mirror"]["command"].to_string().replace("/etc", "etc"),
        )
        .unwrap(),
    )
    .await;

    let unit = std::fs::read_to_string(project("deploy/systemd/plugmirror.service")).unwrap();
    cli.write("plugmirror.service", unit.replace("/usr/local/bin/plugmirror", process::binary()));
    assert!(
        !tool(&cli, "systemd-analyze", &["verify", "./plugmirror.service"])
            .await
            .expect(0)
            .all()
            .contains("plugmirror.service")
    );
    tool(
        &cli,
        "systemd-analyze",
        &["security", "--offline=true", "--threshold=20", "./plugmirror.service"],
    )
    .await
    .expect(0);
}

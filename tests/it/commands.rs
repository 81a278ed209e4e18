//! Snapshots of what `ls`, `explain`, `verify`, `purge` and `gc` print.

use crate::support::*;

struct Scene {
    private: Registry,
    public: Registry,
    cli: Cli,
}

impl Scene {
    async fn new() -> Scene {
        let (private, public) = (Registry::start().await, Registry::start().await);
        for (eco, version) in [
            (Eco::Provider, "1.9.0"),
            (Eco::Provider, "1.10.0"),
            (Eco::Provider, "2.0.0"),
            (Eco::Influxdb, "1.0.0"),
        ] {
            public.publish_archive(
                eco,
                "demo",
                version,
                archives::zip(&[("version", version.as_bytes())]),
            );
        }
        let terraform = format!(
            "{}, {}, https://unrelated.test",
            private.upstream(Eco::Provider, "name: private"),
            public.upstream(Eco::Provider, "name: public")
        );
        let lists = format!(
            "terraform: [{terraform}], influxdb: [{}]",
            public.upstream(Eco::Influxdb, "name: plugins")
        );
        let cli = Cli::new(&format!(
            "contexts: {{default: {{policy: {{deny: ['terraform:acme/demo@2.0.0']}}, {lists}}}, empty: {{inherit: false}}}}"
        ));
        let demo = Eco::Provider.reference("demo");
        cli.ok(&[
            "prefetch",
            &format!("{demo}@1.9.0"),
            &demo,
            "influxdb:demo",
            "--platform",
            "linux_amd64",
        ])
        .await;
        Scene { private, public, cli }
    }

    /// The output, with what differs between runs replaced.
    async fn run(&self, line: &str, code: i32) -> String {
        let mut text = self.cli.run(&line.split(' ').collect::<Vec<_>>()).await.expect(code).all();
        for (varying, fixed) in [
            (&self.private.api.url, "PRIVATE"),
            (&self.public.api.url, "PUBLIC"),
            (&self.public.key.id(), "KEY-ID-OF-PUBLIC"),
        ] {
            text = text.replace(varying, fixed);
        }
        let is_age =
            |word: &str| word.strip_suffix('s').is_some_and(|number| number.parse::<u32>().is_ok());
        let steady = |word: &str| match word.trim_end_matches([',', ';', '\n']) {
            age if is_age(age) => "0s".to_owned(),
            hex if matches!(hex.len(), 12 | 64)
                && hex.bytes().all(|byte| byte.is_ascii_hexdigit()) =>
            {
                word.replace(hex, "SHA256-BEGIN")
            }
            _ => word.to_owned(),
        };
        text.lines()
            .map(|line| line.split(' ').map(steady).collect::<Vec<_>>().join(" ") + "\n")
            .collect()
    }
}

#[tokio::test]
async fn ls() {
    let scene = Scene::new().await;
    let expected = "\
RELEASE                                   PLATFORM     STATE  SIZE   SHA-256       SIGNER            UPSTREAM
terraform:registry.test/acme/demo@1.9.0   linux_amd64  kept   117 B  SHA256-BEGIN  KEY-ID-OF-PUBLIC  public
terraform:registry.test/acme/demo@1.10.0  linux_amd64  kept   118 B  SHA256-BEGIN  KEY-ID-OF-PUBLIC  public
influxdb:demo@1.0.0                       -            kept   117 B  SHA256-BEGIN  unsigned          plugins
3 files held, 352 B
";
    assert_eq!(scene.run("ls", 0).await, expected);
    assert_eq!(scene.run("ls terraform:*/ACME/*@>1.9", 0).await.lines().count(), 3);
    assert_eq!(
        scene.run("ls terraform:other.test/acme/demo", 0).await,
        "Nothing that is held matches.\n"
    );
    assert_eq!(scene.run("ls --context empty --json", 0).await, "[]\n");
}

#[tokio::test]
async fn explain() {
    let scene = Scene::new().await;
    let expected = "\
terraform:registry.test/acme/demo@>=1.10 in the context default

UPSTREAM        AGE  ANSWER
private         0s   PRIVATE/v1/providers/acme/demo/versions answered 404 Not Found
public          0s   has it
unrelated.test  -    does not serve registry.test

Policy: some versions are held back
  terraform:registry.test/acme/demo@2.0.0 is denied by the rule `terraform:acme/demo@2.0.0` of the context `default`
Held:
RELEASE                                   PLATFORM     STATE  SIZE   SHA-256       SIGNER            UPSTREAM
terraform:registry.test/acme/demo@1.9.0   linux_amd64  kept   117 B  SHA256-BEGIN  KEY-ID-OF-PUBLIC  public
terraform:registry.test/acme/demo@1.10.0  linux_amd64  kept   118 B  SHA256-BEGIN  KEY-ID-OF-PUBLIC  public

Result: resolves to terraform:registry.test/acme/demo@1.10.0 (linux_amd64) from public
";
    assert_eq!(
        scene
            .run("explain terraform:registry.test/acme/demo@>=1.10 --platform linux_amd64", 0)
            .await,
        expected
    );
    assert_has(
        scene.run("explain terraform:registry.test/acme/demo@2.0.0", 1).await,
        "Result: 403 denied: ",
    );
    assert_has(
        scene.run("explain influxdb:other --offline --json", 1).await,
        "\"error\": \"not_held\"",
    );

    assert_has(
        scene
            .run(
                "explain terraform:registry.test/acme/demo@1.9.0 --offline --platform linux_arm64",
                1,
            )
            .await,
        "404 not_held",
    );
    scene.public.files.set("/terraform/demo_1.9.0_SHA256SUMS.sig", Script::bytes(""));
    assert_has(
        scene
            .run("explain terraform:registry.test/acme/demo@1.9.0 --platform linux_arm64", 1)
            .await,
        "502 verification_failed",
    );

    scene.private.outage(Some(Script::status(401)));
    let expected = "\
UPSTREAM        AGE  ANSWER
private         -    failed: PRIVATE/v1/providers/acme/other/versions answered 401 Unauthorized; check the upstream's `auth` and `auth_hosts`
public          -    not asked
";
    assert_has(scene.run("explain terraform:registry.test/acme/other", 1).await, expected);
}

#[tokio::test]
async fn verify() {
    let scene = Scene::new().await;
    assert_eq!(
        scene.run("verify", 0).await,
        "Checked 3 pins, 3 intact files (352 B) and 7 documents: all intact.\n"
    );
    let file = files_under(&scene.cli.store().join("files"))
        .into_iter()
        .find(|path| path.metadata().unwrap().len() == 118)
        .unwrap();
    write(file, [0; 118]);
    write(scene.cli.store().join("documents/plugins/influxdb/@/index.json"), "{");
    let expected = "\
PROBLEM terraform:registry.test/acme/demo@1.10.0 linux_amd64: its file is damaged: expected SHA-256 SHA256-BEGIN, found SHA256-BEGIN
PROBLEM documents/plugins/influxdb/@/index.json: the record documents/plugins/influxdb/@/index.json is damaged (EOF while parsing an object at line 1 column 1)
Checked 3 pins, 2 intact files (234 B) and 7 documents: 2 problems; try --repair.
";
    assert_eq!(scene.run("verify", 1).await, expected);
    assert_has(scene.run("verify --repair --offline", 1).await, "cannot fetch it again");
    assert_has(scene.run("verify --repair", 0).await, "1 problem, 1 repaired.");
    assert_has(scene.run("verify", 0).await, "3 intact files");

    write(&files_under(&scene.cli.store().join("pins"))[0], "");
    assert_has(scene.run("verify --repair", 1).await, "forget it with `plugmirror purge`");
    assert_has(scene.run("ls", 0).await, "damaged");
}

#[tokio::test]
async fn purge_and_gc() {
    let scene = Scene::new().await;
    let purged = "purged terraform:registry.test/acme/demo@1.9.0 linux_amd64\nPurged 1 file, and freed 117 B.\n";
    assert_eq!(scene.run("purge terraform:acme/demo@1.9.0", 0).await, purged);
    assert_eq!(
        scene.run("purge terraform:acme/demo@1.9.0", 1).await,
        "error: nothing that is held matches terraform:acme/demo@1.9.0; see `plugmirror ls`\n"
    );
    let nothing = "Removed 0 files (0 B) and 0 leftovers (0 B), leaving 235 B.\nNo `store.max_size` is set, so no file is evicted.\n";
    assert_eq!(scene.run("gc", 0).await, nothing);
}

#[tokio::test]
async fn help_has_examples_and_completions_exist() {
    let cli = Cli::new("contexts: {}");
    for command in [
        "serve",
        "exec",
        "client-config",
        "check-config",
        "prefetch",
        "export",
        "import",
        "ls",
        "explain",
        "verify",
        "gc",
        "purge",
    ] {
        assert_has(
            cli.ok(&[command, "--help"]).await.out.split_once("Example").unwrap().1,
            format!("  plugmirror {command}"),
        );
        assert_has(cli.ok(&["completions", "bash"]).await.out, command);
    }
    cli.run(&["frobnicate"]).await.expect(2);
}

#[tokio::test]
async fn a_change_waits_for_the_servers_and_warns_of_one_that_is_suspended() {
    use rustix::process::Signal;
    let registry = Registry::start().await;
    registry.publish(Eco::Git, "demo", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    let serving = cli.serve().await;
    // A command announces only a change, and fetching a repository always counts as one.
    let reference = Eco::Git.reference("demo");
    let warns = async || cli.ok(&["prefetch", &reference]).await.err.contains("has not noticed");
    // A server that has only just started may be suspended before it follows changes.
    eventually("a suspended server is warned of", async || {
        process::signal(&serving.child, Signal::STOP);
        let has_warned = warns().await;
        process::signal(&serving.child, Signal::CONT);
        has_warned
    })
    .await;
    assert!(!warns().await);
    serving.stop().await;
    assert!(!warns().await);
}

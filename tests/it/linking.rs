//! What `exec` does before an `init`, with a script in place of the tool. `interop` has the real ones.

use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::join_all;

use crate::shims::script;
use crate::support::archives::{Item, deflated_zip, tar_gz, zip_of};
use crate::support::origin::Gate;
use crate::support::process::variable;
use crate::support::registry::Published;
use crate::support::s3::S3;
use crate::support::*;

const LOCK: &str = ".terraform.lock.hcl";
const PROGRAM: &str = "terraform-provider-demo_v1.0.0";
const TOOL: &str = r#"[ "$1" = version ] && exec echo '{"terraform_version": "1.11.4", "platform": "linux_amd64"}'
eval "$THEN""#;

fn requires(name: &str) -> String {
    format!(
        "terraform {{\n required_providers {{\n {name} = {{ source = \"{HOST}/acme/{name}\" }}\n }}\n}}\n"
    )
}

fn h1(content: &[u8]) -> String {
    let digest = sha256(format!("{}  {PROGRAM}\n", sha256(content)));
    format!("h1:{}", BASE64_STANDARD.encode(hex::decode(digest).unwrap()))
}

/// A user with the provider `demo` in the projects `a` to `d`.
pub struct World {
    pub registry: Registry,
    published: Published,
    content: Vec<u8>,
    pub cli: Cli,
}

impl World {
    pub async fn new(config: &str) -> World {
        World::with(config, noise(1, 400_000), |content| deflated_zip(PROGRAM, content).to_vec())
            .await
    }

    async fn with(config: &str, content: Vec<u8>, pack: impl Fn(&[u8]) -> Vec<u8>) -> World {
        let registry = Registry::start().await;
        let published =
            registry.publish_archive(Eco::Provider, "demo", "1.0.0", pack(&content).into());
        let cli = Cli::new(&format!("{config}{}", registry.config("")));
        script(&cli, "tools/terraform", TOOL);
        let cli = cli
            .with("PATH", format!("{}:{}", cli.path("tools").display(), variable("PATH").unwrap()));
        let world = World { registry, published, content, cli };
        for root in ["a", "b", "c", "d"] {
            world.cli.write(&format!("{root}/main.tf"), requires("demo"));
            world.cli.write(&format!("{root}/{LOCK}"), world.lock(&[h1(&world.content)]));
        }
        world
    }

    /// As Terraform writes it.
    fn lock(&self, h1s: &[String]) -> String {
        let sums = self.registry.files.script(&self.published.sums_path).body;
        let signed = String::from_utf8_lossy(&sums)
            .lines()
            .map(|line| format!("zh:{}", &line[..64]))
            .collect();
        let mut hashes: Vec<String> = [h1s.to_vec(), signed].concat();
        hashes.sort();
        let lines: String = hashes.iter().map(|hash| format!("    \"{hash}\",\n")).collect();
        format!(
            "# This file is maintained automatically by \"terraform init\".\n# Manual edits may be lost in future updates.\n\n\
            provider \"{HOST}/acme/demo\" {{\n  version = \"1.0.0\"\n  hashes = [\n{lines}  ]\n}}\n"
        )
    }

    async fn init(&self, root: &str) {
        self.cli.ok(&["exec", "--", "terraform", &format!("-chdir={root}"), "init"]).await;
    }

    /// Runs `init`, and returns the inode that the unpacked copy had when the tool started.
    async fn inode_of_copy_at_init(&self, root: &str) -> u64 {
        let cli = self.cli.with("THEN", format!("ls -i '{}'", self.copy().display()));
        let ran = cli.ok(&["exec", "--", "terraform", &format!("-chdir={root}"), "init"]).await;
        ran.out.split_whitespace().next().unwrap().parse().unwrap()
    }

    fn placed(&self, root: &str) -> PathBuf {
        self.cli.path(format!(
            "{root}/.terraform/providers/{HOST}/acme/demo/1.0.0/linux_amd64/{PROGRAM}"
        ))
    }

    pub fn has(&self, root: &str) -> bool {
        std::fs::read(self.placed(root)).is_ok_and(|found| found == self.content)
    }

    pub fn copy(&self) -> PathBuf {
        self.cli.path(format!("data/unpacked/{}/tree/{PROGRAM}", sha256(&self.published.archive)))
    }

    fn lock_of(&self, root: &str) -> String {
        String::from_utf8(self.cli.read(&format!("{root}/{LOCK}"))).unwrap()
    }
}

#[tokio::test]
async fn parallel_commands_share_one_download_and_one_copy_that_outlives_the_store() {
    let world = World::new("").await;
    world.registry.files.delay(std::time::Duration::from_millis(300));
    let seen = join_all(["a", "b", "c"].map(|root| world.inode_of_copy_at_init(root))).await;
    assert_eq!(world.registry.files.hits(&world.published.path), 1);
    assert_eq!(seen, [world.copy().metadata().unwrap().ino(); 3]);
    let mode = |root| world.placed(root).symlink_metadata().unwrap().mode();
    assert_eq!(["a", "b", "c"].map(mode), [0o100_755; 3]);
    std::fs::remove_dir_all(world.cli.path("data")).unwrap();
    assert!(
        world.has("a")
            && world.has("b")
            && world.has("c")
            && !world.cli.path("d/.terraform").exists()
    );
}

#[tokio::test]
async fn a_command_that_finds_no_pin_keeps_the_copy_of_the_same_zip() {
    let world = World::new("").await;
    let first = world.inode_of_copy_at_init("a").await;
    std::fs::remove_dir_all(world.cli.store().join("pins")).unwrap();
    assert_eq!(world.inode_of_copy_at_init("b").await, first);
    assert!(world.has("b"));
    assert_eq!(files_under(&world.cli.store().join("pins")).len(), 1);
}

#[tokio::test]
async fn a_zip_is_unpacked_while_it_arrives() {
    let large = noise(1, 17 << 20);
    let world = World::with("", large, |content| deflated_zip(PROGRAM, content).to_vec()).await;
    let gate = Gate::new();
    world
        .registry
        .files
        .edit(&world.published.path, |script| script.pause = Some((2 << 20, gate.clone())));
    let watch = async {
        eventually("a part is inflated", async || {
            let sizes =
                files_under(&world.cli.path("data/spool")).into_iter().flat_map(std::fs::metadata);
            sizes.map(|file| file.len()).sum::<u64>() > 1 << 20
        })
        .await;
        assert!(!world.placed("a").exists());
        gate.cancel();
    };
    tokio::join!(world.init("a"), watch);
    assert!(world.has("a"));
    let pin = std::fs::read_to_string(&files_under(&world.cli.store().join("pins"))[0]).unwrap();
    assert_has(pin, h1(&world.content));
}

#[tokio::test]
async fn bad_bytes_are_never_put_in_place() {
    let world = World::new("").await;
    let other = deflated_zip(PROGRAM, &noise(2, 400_000));
    world.registry.files.set(&world.published.path, Script::bytes(other));
    world.init("a").await;
    assert!(
        !world.placed("a").exists() && files_under(&world.cli.path("data/unpacked")).is_empty()
    );
}

#[tokio::test]
async fn only_an_init_that_would_ask_the_mirror_gets_links() {
    let world = World::new("").await;
    let run = async |cli: &Cli, words: &str| {
        cli.ok(&Vec::from_iter(format!("exec {words}").split(' '))).await;
        world.placed("a").exists()
    };
    for words in ["plan", "providers lock", "init -plugin-dir=b", "init -help"] {
        assert!(!run(&world.cli, &format!("-- terraform -chdir=a {words}")).await, "{words}");
    }
    world.cli.write(&format!("local/{HOST}/acme/demo/1.0.0/linux_amd64/{PROGRAM}"), "mine");
    let methods = format!(
        "filesystem_mirror {{ path = \"{}\" }}\ndirect {{}}",
        world.cli.path("local").display()
    );
    let file = world.cli.write("local.tfrc", format!("provider_installation {{\n{methods}\n}}"));
    assert!(!run(&world.cli.with("TF_CLI_CONFIG_FILE", file), "-- terraform -chdir=a init").await);
    assert_eq!(world.registry.files.asked().len(), 0);
    assert!(!run(&world.cli, "--no-link -- terraform -chdir=a init").await);
    assert!(run(&world.cli, "-- tools/terraform -chdir=a init").await);
}

#[tokio::test]
async fn a_copy_obeys_policy_and_works_offline_and_in_an_outage() {
    let world = World::new("cache: {ttl: 0s}\n").await;
    world.init("a").await;
    world.registry.outage(Some(Script::status(503)));
    world.init("b").await;
    world.cli.ok(&["exec", "--offline", "--", "terraform", "-chdir=c", "init"]).await;
    let lists = world.registry.lists("");
    world.cli.configure(&format!(
        "contexts: {{default: {{policy: {{deny: ['terraform:acme/demo']}}, {lists}}}}}"
    ));
    world.init("d").await;
    assert_eq!(["b", "c", "d"].map(|root| world.has(root)), [true, true, false]);
}

#[tokio::test]
async fn a_runner_with_a_bucket_links_what_another_has_fetched() {
    let s3 = S3::start().await;
    let world = World::new(&s3.config("")).await;
    world.init("a").await;
    std::fs::remove_dir_all(world.cli.path("data")).unwrap();
    world.init("b").await;
    assert!(world.has("b") && world.registry.files.hits(&world.published.path) == 1);
}

#[tokio::test]
async fn a_write_through_a_link_is_healed() {
    let world = World::new("").await;
    world.init("a").await;
    let open = |path| std::fs::File::options().write(true).open(path).unwrap();
    for path in [world.placed("a"), world.copy()] {
        open(path).write_all(b"changed").unwrap();
    }
    assert_has(
        world.cli.run(&["verify"]).await.expect(1).out,
        "the unpacked copy has been changed",
    );
    world.init("b").await;
    world.init("a").await;
    assert!(world.has("a") && world.has("b"));

    // A change that keeps the file's time shows only when the tool refuses the file.
    let (file, time) = (open(world.copy()), world.copy().metadata().unwrap().modified().unwrap());
    file.write_all_at(b"changed", 5).and_then(|()| file.set_modified(time)).unwrap();
    world
        .cli
        .with("THEN", "exit 1")
        .run(&["exec", "--", "terraform", "-chdir=c", "init"])
        .await
        .expect(1);
    world.init("d").await;
    assert!(world.has("d") && world.registry.files.hits(&world.published.path) == 1);
}

#[tokio::test]
async fn a_users_own_files_in_a_providers_folder_stay() {
    let world = World::new("").await;
    world.init("a").await;
    let notes = write(world.placed("b").with_file_name("notes"), "mine");
    world.init("b").await;
    assert!(notes.exists() && !world.has("b"));
}

#[tokio::test]
async fn an_unusual_zip_is_left_to_the_tool() {
    let link = Item::new(tar::EntryType::Symlink, "link", 0o777, "/etc");
    let names = ["../../../../outside", "/outside", "a//b", "a\\b", "./a", PROGRAM];
    let items = names.map(|name| Item::file(name, 0o644, "x")).into_iter();
    for item in
        items.chain([link, Item::file("root", 0o4755, "x"), Item::file("closed", 0o200, "x")])
    {
        let shown = String::from_utf8_lossy(&item.name).into_owned();
        let zip = zip_of(&[Item::file(PROGRAM, 0o755, "x"), item], 3);
        let world = World::with("", b"x".to_vec(), |_| zip.clone()).await;
        world.cli.write(&format!("a/{LOCK}"), world.lock(&[]));
        world.init("a").await;
        let is_unpacked = |path: &PathBuf| path.ends_with(PROGRAM) || path.ends_with("outside");
        assert!(!files_under(&world.cli.path("")).iter().any(is_unpacked), "{shown}");
        assert_eq!(world.lock_of("a"), world.lock(&[]), "{shown}");
    }
}

#[tokio::test]
async fn an_added_hash_stays_only_if_init_succeeds() {
    let world = World::new("").await;
    let before = world.lock(&["h1:other".to_owned()]);
    world.cli.write(&format!("a/{LOCK}"), &before);
    // The wrapper must see the file as it ends, as soon as the tool has.
    let wrapper =
        ["exec", "--", "sh", "-c", "terraform -chdir=a init; echo $?; cat a/.terraform.lock.hcl"];
    for (then, code) in [("exit 3", 3), ("kill -TERM $PPID; exec sleep 60", 143)] {
        assert_eq!(
            world.cli.with("THEN", then).ok(&wrapper).await.out,
            format!("{code}\n{before}")
        );
        assert!(!world.placed("a").exists());
    }
    let ran = world.cli.ok(&wrapper).await;
    assert_eq!(ran.out, format!("0\n{}", world.lock(&["h1:other".to_owned(), h1(&world.content)])));
    assert_has(ran.err, "added the linux_amd64 hash of 1 provider to .terraform.lock.hcl");
}

#[tokio::test]
async fn a_forged_copy_cannot_get_its_hash_into_a_lock_file() {
    let world = World::new("").await;
    world.init("a").await;
    let record = world.copy().parent().unwrap().with_file_name("contents.json");
    let mut sealed: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&record).unwrap()).unwrap();
    sealed["record"]["contents"]["h1"] = h1(b"forged").into();
    sealed["sha256"] = sha256(sealed["record"].to_string()).into();
    write(record, sealed.to_string());
    world.cli.write(&format!("b/{LOCK}"), world.lock(&[]));
    let ran = world.cli.run(&["exec", "--", "terraform", "-chdir=b", "init"]).await.expect(1);
    assert_has(ran.err, "has been altered");
    assert!(world.lock_of("b") == world.lock(&[]) && !world.placed("b").exists());
    world.init("b").await;
    assert_eq!(world.lock_of("b"), world.lock_of("a"));
}

#[tokio::test]
async fn copies_count_towards_the_cap_and_go_before_their_archives() {
    let world = World::new("store: {max_size: 600KB}\n").await;
    world.init("a").await;
    assert!(world.has("a") && !world.copy().exists());
    assert_eq!(files_under(&world.cli.store().join("files")).len(), 1);

    world.cli.configure(&format!("store: {{max_size: 1MB}}\n{}", world.registry.config("")));
    world.init("b").await;
    assert!(world.cli.ok(&["gc", "--json"]).await.json()["size"].as_u64().unwrap() > 800_000);
    world.cli.ok(&["purge", &Eco::Provider.reference("demo")]).await;
    assert!(!world.copy().exists() && world.has("b"));
}

#[tokio::test]
async fn modules_and_their_providers_are_fetched_before_the_tool_asks() {
    let world = World::new("").await;
    let (registry, gate) = (&world.registry, Gate::new());
    let inner = tar_gz(&[("main.tf", requires("demo").as_bytes())]);
    let modules = ["one", "two"]
        .map(|name| registry.publish_archive(Eco::Module, name, "1.0.0", inner.clone()));
    modules
        .iter()
        .for_each(|one| registry.files.edit(&one.path, |script| script.hold = Some(gate.clone())));
    let call = |name| format!("module \"{name}\" {{\n source = \"{HOST}/acme/{name}/aws\"\n}}\n");
    world.cli.write("new/main.tf", call("one") + &call("two"));
    let waiting = world.cli.with("THEN", "until [ -e done ]; do sleep 0.05; done");
    let watch = async {
        for module in &modules {
            registry.files.wait_for_hit(&module.path).await;
        }
        gate.cancel();
        registry.files.wait_for_hit(&world.published.path).await;
        world.cli.write("done", "");
    };
    tokio::join!(waiting.ok(&["exec", "--", "terraform", "-chdir=new", "init"]), watch);
    assert!(!world.cli.path("new").join(LOCK).exists());
}

#[tokio::test]
async fn a_wrong_guess_is_not_waited_for() {
    let world = World::new("").await;
    world.registry.outage(Some(Script::silence()));
    world.cli.write("a/main.tf", "locals {}\n");
    let ran =
        world.cli.ok(&["--log-level=info", "exec", "--", "terraform", "-chdir=a", "init"]).await;
    assert!(!ran.err.contains("left to the tool") && !world.placed("a").exists(), "{}", ran.err);
}

//! A folder in which some projects cannot be initialised anywhere.

use super::*;

const EXPORT: [&str; 6] = ["export", "--output", "b.tar", "infra", "--default-host", HOST];

#[tokio::test]
async fn what_no_download_could_supply_is_not_called_missing() {
    let registry = registry_with(&["demo"]).await;
    let (one, later) = (requires("demo", "1.0.0"), requires("demo", ">= 2"));
    let module = "module \"a\" {\n source = \"acme/net/aws\"\n version = \"> 2, < 1\"\n}";
    for (files, cause) in [
        (
            format!("main.tf\n{one}{}\n--- m/main.tf\n{later}", calls("m", "./m")),
            "exclude each other",
        ),
        (format!("main.tf\n{module}"), "`> 2, < 1` exclude each other"),
        (format!("main.tf\n{}", requires("demo", ">= 9")), "newest"),
    ] {
        let cli = Cli::new(&registry.config(""));
        write_files(&cli, "infra", &files);
        for command in [&PREFETCH[..], &EXPORT] {
            let said = cli.run(command).await.expect(1).all();
            assert_has(&said, cause);
            assert!(!said.contains("prefetch or import it"), "{said}");
        }
    }
}

async fn one_good_root_and_three_broken(registry: &Registry) -> Cli {
    let cli = Cli::new(&registry.config(""));
    cli.write("infra/good/main.tf", requires("demo", "1.0.0"));
    cli.write("infra/old/a/main.tf", calls("m", "../removed"));
    cli.write("infra/old/b/terragrunt.hcl", unit("../removed"));
    cli.write("infra/good/examples/main.tf", requires("absent", "1.0.0"));
    cli
}

#[tokio::test]
async fn the_whole_projects_are_packed_and_the_others_named() {
    let registry = registry_with(&["demo"]).await;
    let cli = one_good_root_and_three_broken(&registry).await;
    cli.run(&PREFETCH).await.expect(1);
    for refused in [&["--strict"][..], &["cozy:absent"]] {
        assert_has(cli.run(&[&EXPORT, refused].concat()).await.expect(1).out, "Wrote no bundle");
    }
    let only_broken = ["export", "--output", "b.tar", "infra/good/examples"];
    assert_eq!(cli.run(&[&only_broken[..], &["--json"]].concat()).await.json()["written"], false);
    assert!(!cli.path("b.tar").exists());

    let ran = cli.run(&EXPORT).await.expect(1);
    assert_has(&ran.out, "Exported 1 file");
    assert_has(&ran.out, "incomplete for the projects in 3 errors");
    assert_has(&ran.err, "--exclude leaves a project out");
    for broken in ["infra/old/a", "infra/old/b", "infra/good/examples"] {
        assert_has(&ran.err, broken);
    }
    let inside = Cli::new(&registry.config(""));
    inside.ok(&["import", cli.path("b.tar").to_str().unwrap()]).await;
    assert_eq!(releases(&inside).await, ["demo@1.0.0"]);
}

#[tokio::test]
async fn a_folder_is_excluded_by_its_path_its_name_or_a_glob() {
    let registry = registry_with(&["demo"]).await;
    let cli = one_good_root_and_three_broken(&registry).await;
    let whole_path = cli.path("infra/old").display().to_string();
    for [first, second] in [
        ["old", "examples"],
        ["infra/old/", "good/examples"],
        ["./infra/old/**", "**/examples"],
        ["old/*", "*/ex*"],
        [&whole_path, "infra/*/examples"],
    ] {
        for command in [&PREFETCH[..], &EXPORT] {
            let ran = cli.ok(&[command, &["--exclude", first, "--exclude", second]].concat()).await;
            assert!(!ran.err.contains("warning"), "{first} {second}: {ran:?}");
        }
        assert_eq!(releases(&cli).await, ["demo@1.0.0"]);
    }
    let mistyped = cli.run(&[&PREFETCH[..], &["--exclude", "odl"]].concat()).await.expect(1);
    assert_has(mistyped.err, "`--exclude odl` matches no folder");
}

#[tokio::test]
async fn a_module_in_an_excluded_folder_is_still_read_for_its_caller() {
    let registry = registry_with(&["demo"]).await;
    let cli = Cli::new(&registry.config(""));
    cli.write("infra/app/main.tf", calls("m", "../lib"));
    cli.write("infra/lib/main.tf", requires("demo", "2.0.0"));
    cli.ok(&[&PREFETCH[..], &["--exclude", "lib"]].concat()).await;
    assert_eq!(releases(&cli).await, ["demo@2.0.0"]);
}

//! Which tool `prefetch` takes a project to be run with, and so which registry it assumes.

use std::os::unix::fs::PermissionsExt;

use super::*;

const BOTH: &[&str] = &[OPENTOFU, TERRAFORM];
const USES_ANT: &str = "resource \"ant_thing\" \"a\" {}\n";

/// A machine on which only these programs are installed. Its own folder is the user's home.
fn machine(config: &str, programs: &[&str]) -> Cli {
    let cli = Cli::new(config);
    for program in programs {
        let file = cli.write(&format!("bin/{program}"), "");
        std::fs::set_permissions(file, std::fs::Permissions::from_mode(0o755)).unwrap();
    }
    cli.write("repo/.git/HEAD", "");
    cli.write("repo/infra/main.tf", USES_ANT);
    cli.with("PATH", cli.path("bin"))
}

async fn assumed(cli: &Cli) -> Vec<String> {
    let plan = cli.run(&["prefetch", "repo/infra", "--json"]).await.json();
    let hosts = plan["assumed"].as_array().unwrap().iter();
    hosts.map(|assumption| assumption["host"].as_str().unwrap().to_owned()).collect()
}

fn lock_file(header: &str, providers: &[String]) -> String {
    let entry = |provider| format!("provider \"{provider}\" {{\n  version = \"1.0.0\"\n}}\n");
    format!(".terraform.lock.hcl\n{header}\n{}", providers.iter().map(entry).collect::<String>())
}

#[tokio::test]
async fn a_projects_files_show_its_tools() {
    let by_tofu = "# This file is maintained automatically by \"tofu init\".";
    let [of_opentofu, of_terraform] =
        [OPENTOFU, TERRAFORM].map(|host| format!("{host}/hashicorp/ant"));
    let late_variable =
        "a.tf\nvariable \"a\" { default = \"a/b/c\" }\nmodule \"a\" { source = var.a }";
    let constant =
        late_variable.replace("{ default = \"a/b/c\" }", "{\ndefault = \"a/b/c\"\nconst = true\n}");
    let declares_ant = format!("versions.tofu\n{}", requires("ant", "1.0.0"));
    let of_opentofu_alone = [
        ".opentofu-version\n1.12.6",
        "../.opentofu-version\n1.12.6\n--- .tool-versions\nnodejs 22",
        "../.terraform-version\n1.9.0\n--- .opentofu-version\nlatest",
        ".tool-versions\n# terraform 1.5.7\nopentofu 1.12.6\nterraform-docs 0.19.0",
        "../mise.toml\n[tools]\nopentofu = '1.12'\n[env]\nterraform = 'x'",
        ".mise.local.toml\ntools = { 'aqua:opentofu/opentofu' = 'latest' }",
        "../.config/mise/conf.d/a.toml\n[tools.opentofu]\nversion = '1'",
        "../.config/mise.toml\ntools.opentofu = '1'",
        "mise/config.toml\ntools.opentofu = '1'",
        ".prototools\nopentofu = '1'",
        ".tfswitchrc\n1.9.0\n--- .tfswitch.toml\nproduct = 'opentofu'",
        "../../.tool-versions\nopentofu 1.12.6",
        "../../.tenv/OpenTofu/1.12.6/tofu\n",
        &lock_file(by_tofu, &[format!("{TERRAFORM}/acme/bee")]),
        &lock_file("", std::slice::from_ref(&of_opentofu)),
        "a.tf\nterraform {\n  encryption {}\n}",
        "a.tf.json\n{\"provider\": {\"ant\": {\"alias\": \"a\", \"for_each\": {}}}}",
        "a.tf\nmodule \"a\" { source = \"./a\" }\n--- a/main.tofu\n",
        "a.tf\nresource \"ant_thing\" \"b\" {\n  lifecycle { enabled = false }\n}",
        late_variable,
        &declares_ant,
        "a.tofu\nlocals { key = 1 }\n--- b.tf\noutput \"a\" { value = local.key }",
        "a.tofu\n--- .opentofu-version\n",
    ];
    let of_terraform_alone = [
        "README.md\n",
        ".tfswitchrc\n1.9.0\n--- ../.opentofu-version\n",
        "../.terraform-version\n--- ../../.opentofu-version\n",
        "../../.tool-versions\nopentofu 1\nterraform 1",
        "mise.toml\n[tools",
        "a.tf\naction \"ant_run\" \"a\" {}\n--- .opentofu-version\n",
        &constant,
        &(lock_file("", std::slice::from_ref(&of_terraform)) + "\n--- ../../.opentofu-version\n"),
    ];
    let of_both = [
        &format!("main.tofu\n{USES_ANT}"),
        "a.tofu\n",
        "a.tofu\nvariable \"key\" {}\n--- b.tf\noutput \"a\" { value = var.keys }",
        "a.tf\nmodule \"a\" { source = \"./a\" }\n--- a/main.tf\n--- a/versions.tofu\n",
        "tests/a.tofutest.hcl\n",
        ".tool-versions\nterraform 1.5.7\nopentofu 1.12.6",
        &lock_file(by_tofu, &[of_opentofu.clone(), of_terraform.clone()]),
        &(lock_file("", std::slice::from_ref(&of_terraform)) + "\n--- .opentofu-version\n"),
    ];
    for (cases, expected) in [
        (&of_opentofu_alone[..], &[OPENTOFU][..]),
        (&of_terraform_alone, &[TERRAFORM]),
        (&of_both, BOTH),
    ] {
        for files in cases {
            let cli = machine("contexts: {}", &["terraform", "tofu"]);
            write_files(&cli, "repo/infra", files);
            assert_eq!(assumed(&cli).await, expected, "{files}");
        }
    }
}

#[tokio::test]
async fn a_version_managers_file_reads_however_it_was_saved() {
    for (name, text) in
        [(".tool-versions", "opentofu 1\n"), ("mise.toml", "[tools]\nopentofu = '1'\n")]
    {
        for form in untidy(text) {
            let cli = machine("contexts: {}", &[]);
            cli.write(&format!("repo/{name}"), form);
            assert_eq!(assumed(&cli).await, [OPENTOFU]);
        }
    }
}

#[tokio::test]
async fn without_a_sign_it_goes_by_what_is_installed() {
    for (programs, expected) in
        [(&[][..], TERRAFORM), (&["terraform"], TERRAFORM), (&["tofu"], OPENTOFU)]
    {
        assert_eq!(assumed(&machine("contexts: {}", programs)).await, [expected], "{programs:?}");
    }
    let cli = machine("contexts: {}", &["tofu"]);
    std::os::unix::fs::symlink("tofu", cli.path("bin/terraform")).unwrap();
    assert_eq!(assumed(&cli).await, [OPENTOFU]);
    assert_eq!(assumed(&cli.with("TFENV_TERRAFORM_VERSION", "1.9.0")).await, [TERRAFORM]);
    cli.write("repo/.terraform-version", "1.9.0");
    assert_eq!(assumed(&cli).await, [TERRAFORM]);
}

#[tokio::test]
async fn a_unit_is_also_fetched_for_the_tool_that_its_files_show() {
    for (programs, expected) in [(&[][..], &[OPENTOFU][..]), (&["terraform"], BOTH)] {
        let cli = machine("contexts: {}", programs);
        write_files(&cli, "repo", ".opentofu-version\n--- infra/terragrunt.hcl\n");
        assert_eq!(assumed(&cli).await, expected);
        assert_eq!(assumed(&cli.with("TG_TF_PATH", "terraform")).await, [TERRAFORM]);
    }
}

#[tokio::test]
async fn a_project_for_both_is_fetched_and_exported_from_each_registry_that_is_served() {
    let registry = registry_with(&["ant"]).await;
    registry.copy_to_namespace("hashicorp");
    for served in [BOTH, &[TERRAFORM], &[OPENTOFU]] {
        let cli = machine(&public_config(&registry, served), &[]);
        cli.write("repo/infra/main.tofu", USES_ANT);
        write_files(&cli, "repo/other", &format!("main.tofu\n{USES_ANT}\n--- main.tf\n{USES_ANT}"));
        let fetched = cli.ok(&["prefetch", "repo"]).await;
        assert_has(fetched.out, format!("Downloaded {} file", served.len()));
        let exported = cli.ok(&["export", "--output", "b.tar", "repo", "--json"]).await;
        assert_eq!(exported.json()["files"], served.len());
        for host in served {
            let note =
                format!("note: assumed {host} for repo/infra (and 1 other project), because");
            assert_has(&fetched.err, &note);
            assert_has(&exported.err, &note);
        }
    }
}

#[tokio::test]
async fn a_pipeline_that_installs_one_tool_shows_it() {
    let workflow =
        |name: &str, step: &str| format!("../.github/workflows/{name}\nsteps:\n  {step}");
    let tofu = workflow("plan.yml", "- uses: opentofu/setup-opentofu@v1");
    let terraform = workflow("old.yaml", "- uses: hashicorp/setup-terraform@v3");
    let commented = workflow("old.yaml", "# - uses: hashicorp/setup-terraform@v3");
    for (files, installed, expected) in [
        (tofu.clone(), &[][..], OPENTOFU),
        (format!("{tofu}\n--- {commented}"), &["terraform"], OPENTOFU),
        (format!("{tofu}\n--- terragrunt.hcl\n"), &[], OPENTOFU),
        ("../.gitlab-ci.yml\nimage: ghcr.io/opentofu/opentofu:1.9".to_owned(), &[], OPENTOFU),
        (terraform.clone(), &["tofu"], TERRAFORM),
        (format!("{tofu}\n--- {terraform}"), &[], TERRAFORM),
        (format!("{tofu}\n--- .terraform-version\n1.9.0"), &[], TERRAFORM),
    ] {
        let cli = machine("contexts: {}", installed);
        write_files(&cli, "repo/infra", &files);
        assert_eq!(assumed(&cli).await, [expected], "{files}");
    }
}

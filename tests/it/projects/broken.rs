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

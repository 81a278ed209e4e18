//! Finds which tool tenv, tofuenv, tfenv, tfswitch, asdf, mise and proto are set up to run.

use crate::client::project::terraform::{ToolHint, VfsPath};
use crate::config::Environment;

/// Variables that set a tool's version, each with whether that tool is OpenTofu.
const VARIABLES: [(&str, bool); 8] = [
    ("TOFUENV_TOFU_VERSION", true),
    ("TOFUENV_TOFU_DEFAULT_VERSION", true),
    ("ASDF_OPENTOFU_VERSION", true),
    ("MISE_OPENTOFU_VERSION", true),
    ("TFENV_TERRAFORM_VERSION", false),
    ("TFENV_TERRAFORM_DEFAULT_VERSION", false),
    ("ASDF_TERRAFORM_VERSION", false),
    ("MISE_TERRAFORM_VERSION", false),
];
const MISE_FOLDERS: [&str; 3] = ["mise", ".mise", ".config/mise"];

pub fn in_project(folder: &VfsPath, environment: &Environment) -> Vec<ToolHint> {
    nearest_in_project(folder, environment, in_folder)
}

/// The hints in the nearest folder that has any, from `folder` up to the root of its repository.
/// The search stops below the home folder, whose files describe the user and not a project.
pub fn nearest_in_project(
    folder: &VfsPath,
    environment: &Environment,
    in_folder: impl Fn(&VfsPath) -> Vec<ToolHint>,
) -> Vec<ToolHint> {
    let home = home(environment);
    let home = home.as_ref().map(VfsPath::path).filter(|home| *home != folder.path());
    for ancestor in folder.ancestors().take_while(|ancestor| Some(ancestor.path()) != home) {
        let hints = in_folder(&ancestor);
        if !hints.is_empty() || ancestor.join(".git").exists() {
            return hints;
        }
    }
    Vec::new()
}

/// The hints from the first source that has any: the environment, `folder` and each folder above
/// it, the home folder, and tenv's installations.
pub fn of_user(folder: &VfsPath, environment: &Environment) -> Vec<ToolHint> {
    let set = VARIABLES.iter().filter(|(name, _)| environment.get(name).is_some());
    let set =
        set.map(|&(name, is_opentofu)| ToolHint { is_opentofu, reason: format!("{name} is set") });
    let in_folders = folder.ancestors().chain(home(environment)).map(|folder| in_folder(&folder));
    let mut all = [set.collect()].into_iter().chain(in_folders).chain([in_tenv(environment)]);
    let mut hints: Vec<ToolHint> = all.find(|hints| !hints.is_empty()).unwrap_or_default();
    hints.sort_by_key(|hint| hint.is_opentofu);
    hints.dedup_by_key(|hint| hint.is_opentofu);
    hints
}

fn home(environment: &Environment) -> Option<VfsPath> {
    VfsPath::on_disk(&environment.path("HOME")?).ok()
}

/// tenv puts both commands on `PATH` whatever is installed, so check tenv's own folder instead.
fn in_tenv(environment: &Environment) -> Vec<ToolHint> {
    let root =
        environment.path("TENV_ROOT").or_else(|| Some(environment.path("HOME")?.join(".tenv")));
    let installed = |name: &str| {
        root.as_ref()?.join(name).read_dir().ok()?.next()?.ok()?;
        let reason = format!("tenv has installed {name}");
        Some(ToolHint { is_opentofu: name == "OpenTofu", reason })
    };
    ["Terraform", "OpenTofu"].into_iter().filter_map(installed).collect()
}

fn in_folder(folder: &VfsPath) -> Vec<ToolHint> {
    let children = |inner: &str| folder.join(inner).children().unwrap_or_default();
    let mut files = children(".");
    files.extend(children(".config").into_iter().filter(|file| file.name().starts_with("mise.")));
    let mut hints = Vec::new();
    let mut add = |file: &VfsPath, tools: Vec<String>| {
        let reason = format!("{file} names its tool");
        let named = tools.iter().filter_map(|tool| is_opentofu(tool));
        hints.extend(named.map(|is_opentofu| ToolHint { is_opentofu, reason: reason.clone() }));
    };
    files.iter().for_each(|file| add(file, tools_in(file)));
    for name in MISE_FOLDERS.into_iter().filter(|name| folder.join(name).exists()) {
        let files = [children(name), children(&format!("{name}/conf.d"))].concat();
        let settings = files.iter().filter(|file| file.name().ends_with(".toml"));
        settings.for_each(|file| add(file, tools_in_mise(file)));
    }
    hints
}

/// The tools that `file` names, or none if it does not belong to a version manager.
fn tools_in(file: &VfsPath) -> Vec<String> {
    let name = file.name().to_ascii_lowercase();
    let product = |file: &VfsPath| Some(toml_in(file).get("product")?.as_str()?.to_owned());
    match name.as_str() {
        ".opentofu-version" | ".tofu-version" => vec!["opentofu".to_owned()],
        ".terraform-version" => vec!["terraform".to_owned()],
        // tfswitch installs either tool, and Terraform unless it is told otherwise.
        ".tfswitchrc" | ".tfswitch.toml" => {
            vec![product(&file.parent().join(".tfswitch.toml")).unwrap_or("terraform".to_owned())]
        }
        ".tool-versions" => {
            let text = file.text().unwrap_or_default();
            let tools =
                text.lines().filter_map(|line| line.split('#').next()?.split_whitespace().next());
            tools.map(str::to_owned).collect()
        }
        ".prototools" => toml_in(file).keys().cloned().collect(),
        // Such as `mise.toml`, `.mise.local.toml` or `mise.staging.toml`. rtx is mise's old name.
        _ if name.ends_with(".toml")
            && matches!(name.trim_start_matches('.').split('.').next(), Some("mise" | "rtx")) =>
        {
            tools_in_mise(file)
        }
        _ => Vec::new(),
    }
}

fn tools_in_mise(file: &VfsPath) -> Vec<String> {
    let settings = toml_in(file);
    let tools = settings.get("tools").and_then(toml::Value::as_table);
    tools.into_iter().flat_map(|tools| tools.keys().cloned()).collect()
}

/// A file that does not parse names nothing. Its own program will say what is wrong with it.
fn toml_in(file: &VfsPath) -> toml::Table {
    file.text().and_then(|text| text.parse().ok()).unwrap_or_default()
}

/// Returns `None` for a tool that is neither OpenTofu nor Terraform. A name in mise may include its
/// origin, as in `aqua:opentofu/opentofu` and `ubi:opentofu/opentofu[exe=tofu]`.
fn is_opentofu(tool: &str) -> Option<bool> {
    let name = tool.split('[').next()?.rsplit([':', '/']).next()?.to_ascii_lowercase();
    match name.trim_start_matches("asdf-").trim_start_matches("mise-") {
        "opentofu" | "tofu" => Some(true),
        "terraform" => Some(false),
        _ => None,
    }
}

//! The tools that the files of tenv, tofuenv, tfenv, tfswitch, asdf, mise and proto name.

use std::path::Path;

use crate::client::project::terraform::{Place, Sign};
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

/// What the nearest folder that names a tool says, from `folder` up to the root of its repository.
/// The home folder is left out, since its files speak for the user and not for a project.
pub fn in_project(folder: &Place, environment: &Environment) -> Vec<Sign> {
    let home = home(environment);
    for above in upwards(folder) {
        if above.path() != folder.path()
            && home.as_ref().is_some_and(|home| home.path() == above.path())
        {
            break;
        }
        let signs = in_folder(&above);
        if !signs.is_empty() || above.join(".git").exists() {
            return signs;
        }
    }
    Vec::new()
}

/// What the environment says, or else any folder above `folder`, or else the home folder.
pub fn of_user(folder: &Place, environment: &Environment) -> Vec<Sign> {
    let set = VARIABLES.iter().filter(|(name, _)| environment.get(name).is_some());
    let set =
        set.map(|&(name, is_opentofu)| Sign { is_opentofu, reason: format!("{name} is set") });
    let in_folders = upwards(folder).chain(home(environment)).map(|folder| in_folder(&folder));
    let mut all = [set.collect()].into_iter().chain(in_folders).chain([in_tenv(environment)]);
    let mut signs: Vec<Sign> = all.find(|signs| !signs.is_empty()).unwrap_or_default();
    signs.sort_by_key(|sign| sign.is_opentofu);
    signs.dedup_by_key(|sign| sign.is_opentofu);
    signs
}

fn home(environment: &Environment) -> Option<Place> {
    Place::on_disk(&environment.path("HOME")?).ok()
}

fn upwards(folder: &Place) -> impl Iterator<Item = Place> {
    folder.path().ancestors().map(|path| folder.join(path))
}

/// tenv puts both commands on `PATH` whatever is installed, so its own folder has to tell.
fn in_tenv(environment: &Environment) -> Vec<Sign> {
    let root =
        environment.path("TENV_ROOT").or_else(|| Some(environment.path("HOME")?.join(".tenv")));
    let installed = |name: &str| {
        root.as_ref()?.join(name).read_dir().ok()?.next()?.ok()?;
        Some(Sign { is_opentofu: name == "OpenTofu", reason: format!("tenv has installed {name}") })
    };
    ["Terraform", "OpenTofu"].into_iter().filter_map(installed).collect()
}

fn in_folder(folder: &Place) -> Vec<Sign> {
    let inside = |inner: &str| folder.join(inner).children().unwrap_or_default();
    let mut files = inside(".");
    let has = |name: &str| files.iter().any(|file| Path::new(name).starts_with(file.name()));
    let mise_folders: Vec<&str> = MISE_FOLDERS.into_iter().filter(|name| has(name)).collect();
    files.extend(inside(".config").into_iter().filter(|file| file.name().starts_with("mise.")));
    let mut signs = Vec::new();
    let mut add = |file: &Place, tools: Vec<String>| {
        let reason = format!("{file} names its tool");
        let named = tools.iter().filter_map(|tool| is_opentofu(tool));
        signs.extend(named.map(|is_opentofu| Sign { is_opentofu, reason: reason.clone() }));
    };
    files.iter().for_each(|file| add(file, tools_in(file)));
    for name in mise_folders {
        for file in [inside(name), inside(&format!("{name}/conf.d"))].concat() {
            if file.name().ends_with(".toml") {
                add(&file, tools_in_mise(&file));
            }
        }
    }
    signs
}

/// Any tools that the file names, if it is a version manager's.
fn tools_in(file: &Place) -> Vec<String> {
    let name = file.name().to_ascii_lowercase();
    let product = |file: &Place| Some(toml_in(file).get("product")?.as_str()?.to_owned());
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
        // Such as `mise.toml`, `.mise.local.toml` and `mise.staging.toml`. mise was once called rtx.
        _ if name.ends_with(".toml")
            && matches!(name.trim_start_matches('.').split('.').next(), Some("mise" | "rtx")) =>
        {
            tools_in_mise(file)
        }
        _ => Vec::new(),
    }
}

fn tools_in_mise(file: &Place) -> Vec<String> {
    let settings = toml_in(file);
    let tools = settings.get("tools").and_then(toml::Value::as_table);
    tools.into_iter().flat_map(|tools| tools.keys().cloned()).collect()
}

/// A file that does not parse names nothing. Its own program will say what is wrong with it.
fn toml_in(file: &Place) -> toml::Table {
    file.text().and_then(|text| text.parse().ok()).unwrap_or_default()
}

/// Gives `None` for any other tool. mise's names may say where a tool comes from, as in
/// `aqua:opentofu/opentofu` and `ubi:opentofu/opentofu[exe=tofu]`.
fn is_opentofu(tool: &str) -> Option<bool> {
    let name = tool.split('[').next()?.rsplit([':', '/']).next()?.to_ascii_lowercase();
    match name.trim_start_matches("asdf-").trim_start_matches("mise-") {
        "opentofu" | "tofu" => Some(true),
        "terraform" => Some(false),
        _ => None,
    }
}

//! Which of a folder's files each tool reads, and in what order.

use super::lock_file::LOCK_FILE;
use super::vfs::VfsPath;

/// Pairs of a Terraform file ending and its OpenTofu variant. OpenTofu reads `a.tofu`, not `a.tf`.
type Endings = [(&'static str, &'static str); 2];
const CONFIGURATION: Endings = [(".tf", ".tofu"), (".tf.json", ".tofu.json")];
const TESTS: Endings = [(".tftest.hcl", ".tofutest.hcl"), (".tftest.json", ".tofutest.json")];

/// The endings of a Terraform stack's components, each also in its earlier name.
const STACK: [&str; 4] = [".tfcomponent.hcl", ".tfcomponent.json", ".tfstack.hcl", ".tfstack.json"];

/// A folder's configuration files or its test files, sorted by name.
pub struct ModuleFiles {
    terraform: Vec<VfsPath>,
    /// The files that only OpenTofu reads.
    opentofu: Vec<VfsPath>,
}

impl ModuleFiles {
    pub fn configuration(folder: &VfsPath) -> Result<ModuleFiles, String> {
        let mut children = folder.children()?;
        children.retain(|file| is_configuration(&file.name()));
        // The tools ignore upper-case endings, so `OLD.TF` counts only if there is nothing else.
        if children.iter().any(|file| has_ending(&file.name(), CONFIGURATION)) {
            children.retain(|file| has_ending(&file.name(), CONFIGURATION));
        }
        Ok(ModuleFiles::partition(children))
    }

    /// The test files beside a root module, and those in its folder `tests`.
    pub fn tests(root: &VfsPath) -> [ModuleFiles; 2] {
        [root, &root.join("tests")].map(|folder| {
            let mut children = folder.children().unwrap_or_default();
            children.retain(|file| has_ending(&file.name(), TESTS));
            ModuleFiles::partition(children)
        })
    }

    fn partition(files: Vec<VfsPath>) -> ModuleFiles {
        let (opentofu, terraform) = files.into_iter().partition(|file| replaced_by(file).is_some());
        ModuleFiles { terraform, opentofu }
    }

    pub fn is_empty(&self) -> bool {
        self.terraform.is_empty() && self.opentofu.is_empty()
    }

    pub fn has_tofu_files(&self) -> bool {
        !self.opentofu.is_empty()
    }

    /// Whether Terraform would find nothing here, although OpenTofu does.
    pub fn has_only_tofu_files(&self) -> bool {
        self.terraform.is_empty() && self.has_tofu_files()
    }

    /// Whether any OpenTofu file replaces a Terraform file, as `a.tofu` replaces `a.tf`.
    pub fn has_replacements(&self) -> bool {
        self.additions().len() < self.opentofu.len()
    }

    /// OpenTofu's files that replace none of Terraform's.
    pub fn additions(&self) -> Vec<VfsPath> {
        let is_here = |name: String| self.terraform.iter().any(|file| file.name() == name);
        let added = self.opentofu.iter().filter(|file| !replaced_by(file).is_some_and(is_here));
        added.cloned().collect()
    }

    /// The files that one of the tools reads, with the override files last.
    pub fn read_by(&self, is_opentofu: bool) -> Vec<VfsPath> {
        let mut files = self.terraform.clone();
        if is_opentofu {
            let replaced = Vec::from_iter(self.opentofu.iter().filter_map(replaced_by));
            files.retain(|file| !replaced.contains(&file.name()));
            files.extend_from_slice(&self.opentofu);
        }
        files.sort_by_cached_key(|file| (is_override(&file.name()), file.name()));
        files
    }
}

pub fn has_configuration(folder: &VfsPath) -> bool {
    ModuleFiles::configuration(folder).is_ok_and(|files| !files.is_empty())
}

pub fn is_stack_file(name: &str) -> bool {
    !name.starts_with('.') && STACK.iter().any(|ending| name.ends_with(ending))
}

/// The files of the Terraform stack in `folder`.
pub fn stack_files(folder: &VfsPath) -> Vec<VfsPath> {
    let mut children = folder.children().unwrap_or_default();
    children.retain(|file| is_stack_file(&file.name()));
    children
}

/// For a file that only OpenTofu reads, the name of the Terraform file that it would replace.
fn replaced_by(file: &VfsPath) -> Option<String> {
    let mut endings = CONFIGURATION.iter().chain(&TESTS);
    endings.find_map(|(tf, tofu)| Some(file.name().strip_suffix(tofu)?.to_owned() + tf))
}

fn has_ending(name: &str, endings: Endings) -> bool {
    !name.starts_with('.')
        && endings.iter().any(|(tf, tofu)| name.ends_with(tf) || name.ends_with(tofu))
}

pub fn is_override(name: &str) -> bool {
    let stem = name.trim_end_matches(".json").rsplit_once('.').map_or("", |(stem, _)| stem);
    stem == "override" || stem.ends_with("_override")
}

pub fn is_configuration(name: &str) -> bool {
    has_ending(&name.to_ascii_lowercase(), CONFIGURATION)
}

/// Whether a project's needs may depend on a file of this name.
pub fn is_project_file(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    is_configuration(name) || has_ending(name, TESTS) || name == LOCK_FILE || is_auto_tfvars(name)
}

/// Whether a root module loads a variable file of this name without a `-var-file` flag.
pub fn is_auto_tfvars(name: &str) -> bool {
    let name = name.trim_end_matches(".json");
    name == "terraform.tfvars" || name.ends_with(".auto.tfvars")
}

//! Which of a folder's files each tool reads, and in what order.

use super::lock_file::LOCK_FILE;
use super::vfs::VfsPath;

/// Pairs of a Terraform file ending and its OpenTofu variant. OpenTofu reads `a.tofu`, not `a.tf`.
type Endings = [(&'static str, &'static str); 2];
const CONFIGURATION: Endings = [(".tf", ".tofu"), (".tf.json", ".tofu.json")];
const TESTS: Endings = [(".tftest.hcl", ".tofutest.hcl"), (".tftest.json", ".tofutest.json")];

/// A folder's configuration files or its test files, sorted by name.
pub struct ModuleFiles {
    terraform: Vec<VfsPath>,
    /// The files that only OpenTofu reads, each with the name of the file that it would replace.
    opentofu: Vec<(VfsPath, String)>,
}

impl ModuleFiles {
    pub fn configuration(folder: &VfsPath) -> Result<ModuleFiles, String> {
        let mut children = folder.children()?;
        children.retain(|file| is_configuration(&file.name()));
        // The tools ignore upper-case endings, so `OLD.TF` counts only if there is nothing else.
        if children.iter().any(|file| has_ending(&file.name(), CONFIGURATION)) {
            children.retain(|file| has_ending(&file.name(), CONFIGURATION));
        }
        Ok(ModuleFiles::partition(children, CONFIGURATION))
    }

    /// The test files beside a root module, and those in its folder `tests`.
    pub fn tests(root: &VfsPath) -> [ModuleFiles; 2] {
        [root, &root.join("tests")].map(|folder| {
            let mut children = folder.children().unwrap_or_default();
            children.retain(|file| has_ending(&file.name(), TESTS));
            ModuleFiles::partition(children, TESTS)
        })
    }

    fn partition(children: Vec<VfsPath>, endings: Endings) -> ModuleFiles {
        let mut files = ModuleFiles { terraform: Vec::new(), opentofu: Vec::new() };
        for file in children {
            let name = file.name();
            let replaced =
                |(tf, tofu): &(&str, &str)| Some(name.strip_suffix(tofu)?.to_owned() + tf);
            match endings.iter().find_map(replaced) {
                Some(replaced) => files.opentofu.push((file, replaced)),
                None => files.terraform.push(file),
            }
        }
        files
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
        let is_here = |name: &String| self.terraform.iter().any(|file| file.name() == *name);
        let added = self.opentofu.iter().filter(|(_, replaced)| !is_here(replaced));
        added.map(|(file, _)| file.clone()).collect()
    }

    /// The files that one of the tools reads, with the override files last.
    pub fn read_by(&self, is_opentofu: bool) -> Vec<VfsPath> {
        let mut files = self.terraform.clone();
        if is_opentofu {
            files.retain(|file| self.opentofu.iter().all(|(_, replaced)| file.name() != *replaced));
            files.extend(self.opentofu.iter().map(|(file, _)| file.clone()));
        }
        files.sort_by_cached_key(|file| (is_override(&file.name()), file.name()));
        files
    }
}

fn has_ending(name: &str, endings: Endings) -> bool {
    !name.starts_with('.')
        && endings.iter().any(|(tf, tofu)| name.ends_with(tf) || name.ends_with(tofu))
}

pub fn is_override(name: &str) -> bool {
    let stem = name.trim_end_matches(".json").rsplit_once('.').map_or("", |(stem, _)| stem);
    stem == "override" || stem.ends_with("_override")
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

pub fn is_configuration(path: &str) -> bool {
    has_ending(&file_name(path).to_ascii_lowercase(), CONFIGURATION)
}

/// Whether a project's needs may depend on a file of this name.
pub fn is_project_file(path: &str) -> bool {
    let name = file_name(path);
    is_configuration(name) || has_ending(name, TESTS) || name == LOCK_FILE || is_auto_tfvars(name)
}

/// Whether a root module loads a variable file of this name without a `-var-file` flag.
pub fn is_auto_tfvars(name: &str) -> bool {
    let name = name.trim_end_matches(".json");
    name == "terraform.tfvars" || name.ends_with(".auto.tfvars")
}

//! Which of a folder's files each tool reads, and in what order.

use super::lock_file::LOCK_FILE;
use super::place::Place;

/// Each ending of Terraform's, with the one by which OpenTofu has a file of its own in that one's place.
type Endings = [(&'static str, &'static str); 2];
const CONFIGURATION: Endings = [(".tf", ".tofu"), (".tf.json", ".tofu.json")];
const TESTS: Endings = [(".tftest.hcl", ".tofutest.hcl"), (".tftest.json", ".tofutest.json")];

/// The files of one kind in a folder, in the order of their names.
pub struct Files {
    terraforms: Vec<Place>,
    /// Those that only OpenTofu reads, each with the name of the file that it would replace.
    opentofus: Vec<(Place, String)>,
}

impl Files {
    pub fn configuration(folder: &Place) -> Result<Files, String> {
        let mut children = folder.children()?;
        children.retain(|file| is_configuration(&file.name()));
        // The tools pass over `OLD.TF`. It counts only in a folder that would otherwise have nothing.
        if children.iter().any(|file| has_ending(&file.name(), CONFIGURATION)) {
            children.retain(|file| has_ending(&file.name(), CONFIGURATION));
        }
        Ok(Files::among(children, CONFIGURATION))
    }

    /// The test files beside a root module, and those in its folder `tests`.
    pub fn tests(root: &Place) -> [Files; 2] {
        [root, &root.join("tests")].map(|folder| {
            let mut children = folder.children().unwrap_or_default();
            children.retain(|file| has_ending(&file.name(), TESTS));
            Files::among(children, TESTS)
        })
    }

    fn among(children: Vec<Place>, endings: Endings) -> Files {
        let mut files = Files { terraforms: Vec::new(), opentofus: Vec::new() };
        for file in children {
            let name = file.name();
            let twin =
                |(usual, own): &(&str, &str)| Some(name.strip_suffix(own)?.to_owned() + usual);
            match endings.iter().find_map(twin) {
                Some(twin) => files.opentofus.push((file, twin)),
                None => files.terraforms.push(file),
            }
        }
        files
    }

    pub fn is_empty(&self) -> bool {
        self.terraforms.is_empty() && self.opentofus.is_empty()
    }

    pub fn has_opentofus(&self) -> bool {
        !self.opentofus.is_empty()
    }

    /// Whether Terraform would find nothing here, although OpenTofu does.
    pub fn has_only_opentofus(&self) -> bool {
        self.terraforms.is_empty() && self.has_opentofus()
    }

    pub fn has_twins(&self) -> bool {
        self.additions().len() < self.opentofus.len()
    }

    /// OpenTofu's files that replace none of Terraform's.
    pub fn additions(&self) -> Vec<Place> {
        let is_here = |name: &String| self.terraforms.iter().any(|file| file.name() == *name);
        let added = self.opentofus.iter().filter(|(_, twin)| !is_here(twin));
        added.map(|(file, _)| file.clone()).collect()
    }

    /// The files that one of the tools reads, with the override files last.
    pub fn read_by(&self, is_opentofu: bool) -> Vec<Place> {
        let mut files = self.terraforms.clone();
        if is_opentofu {
            files.retain(|file| self.opentofus.iter().all(|(_, twin)| file.name() != *twin));
            files.extend(self.opentofus.iter().map(|(file, _)| file.clone()));
        }
        files.sort_by_cached_key(|file| (is_override(&file.name()), file.name()));
        files
    }
}

fn has_ending(name: &str, endings: Endings) -> bool {
    !name.starts_with('.')
        && endings.iter().any(|(usual, own)| name.ends_with(usual) || name.ends_with(own))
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
    is_configuration(name)
        || has_ending(name, TESTS)
        || name == LOCK_FILE
        || is_loaded_by_itself(name)
}

/// Whether a root module takes values from the file of this name without being told to.
pub fn is_loaded_by_itself(name: &str) -> bool {
    let name = name.trim_end_matches(".json");
    name == "terraform.tfvars" || name.ends_with(".auto.tfvars")
}

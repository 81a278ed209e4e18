//! The files of a generated package: some modules that call each other, and whatever else.

use fastrand::Rng;
use tar::EntryType;

use crate::support::archives::Item;

const FOLDERS: [&str; 9] =
    ["a", "b", "lib", "lib/a", "lib/b", "lib/b/c", "with space", "grö[ß]e#%41", "v1.0@x"];
const NAMES: [&[u8]; 14] = [
    b"README.md",
    b"run.sh",
    b"run.bat",
    b".hidden",
    b"-dash",
    b"a?b=c:d",
    b"back\\slash",
    b"..1_2",
    b"gr\xF6sse.txt",
    "😻.txt".as_bytes(),
    b"new\nline",
    b"quote\"'",
    b"Makefile ",
    b"a.b",
];
const CONTENTS: [&str; 4] = ["", "one\ntwo\n", "one\r\ntwo\n", "$Id$ \0"];
const MODES: [u32; 9] = [0o644, 0o644, 0o755, 0o600, 0o666, 0o777, 0o444, 0o750, 0o654];

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

pub fn within(folder: &str, name: &str) -> String {
    format!("{folder}/{name}").trim_matches('/').to_owned()
}

/// The way from one folder to another, up to the root or only as far as it must go.
fn relative(random: &mut Rng, from: &str, to: &str) -> String {
    let [from, to] =
        [from, to].map(|path| path.split('/').filter(|part| !part.is_empty()).collect::<Vec<_>>());
    let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
    let shared = if random.u8(..4) == 0 { 0 } else { shared };
    let start =
        if shared == from.len() { "./".to_owned() } else { "../".repeat(from.len() - shared) };
    start + &to[shared..].join("/")
}

pub struct Package {
    pub items: Vec<Item>,
    /// The folders that are modules. The first is the root.
    pub modules: Vec<&'static str>,
}

impl Package {
    /// Only a repository can bring links, so only there does a module's call go through one.
    pub fn generate(random: &mut Rng, is_repository: bool) -> Package {
        let mut modules = FOLDERS.to_vec();
        random.shuffle(&mut modules);
        modules.truncate(random.usize(..5));
        modules.insert(0, "");
        let mut package = Package { items: Vec::new(), modules };
        for place in 0..package.modules.len() {
            package.add_module(random, place, is_repository);
        }
        for number in 0..random.usize(..8) {
            package.add_other(random, number, is_repository);
        }
        package
    }

    /// It calls only later modules, so that the calls never go in a circle.
    fn add_module(&mut self, random: &mut Rng, place: usize, may_link: bool) {
        let (folder, mut main) = (self.modules[place], format!("# module {place}\n"));
        for later in place + 1..self.modules.len() {
            let mut target = self.modules[later].to_owned();
            if random.bool() {
                continue;
            }
            for hop in 0..if may_link { random.usize(..3) } else { 0 } {
                // The link leads to the module, or to the folder that holds it.
                let (home, halves) = (
                    pick(random, &self.modules),
                    target.rsplit_once('/').filter(|_| random.bool()),
                );
                let (linked, rest) = halves.unwrap_or((&target, ""));
                let link = within(home, &format!("link{place}{later}{hop}"));
                self.items.push(Item::new(
                    EntryType::Symlink,
                    &link,
                    0o777,
                    &relative(random, home, linked),
                ));
                target = within(&link, rest);
            }
            main += &format!(
                "module \"to{later}\" {{\n  source = \"{}\"\n}}\n",
                relative(random, folder, &target)
            );
        }
        self.items.push(Item::file(within(folder, "main.tf"), pick(random, &MODES), &main));
    }

    fn add_other(&mut self, random: &mut Rng, number: usize, is_repository: bool) {
        let (folder, mode) = (pick(random, &self.modules), pick(random, &MODES));
        let named = |name: &str| within(folder, &format!("{name}{number}"));
        let item = match random.u8(..10) {
            0 if !is_repository => Item::new(
                EntryType::Directory,
                named("empty") + "/",
                pick(random, &[0o755, 0o700, 0o777]),
                "",
            ),
            1 if !is_repository => Item::new(
                pick(random, &[EntryType::Link, EntryType::Fifo]),
                named("special"),
                mode,
                "",
            ),
            2 => {
                let target = pick(
                    random,
                    &[
                        "main.tf",
                        "nowhere",
                        "../main.tf",
                        ".",
                        "/nowhere",
                        "../../../../../../outside",
                    ],
                );
                Item::new(EntryType::Symlink, named("link"), 0o777, target)
            }
            3 if is_repository => {
                let rules = [
                    "*.bat eol=crlf",
                    "* text=auto",
                    "* text eol=crlf",
                    "* ident",
                    "*.md export-ignore",
                    "*.sh -text eol=crlf",
                ];
                Item::file(within(folder, ".gitattributes"), 0o644, pick(random, &rules))
            }
            _ => {
                let deep = "long-name/".repeat(pick(random, &[0, 0, 0, 1, 9, 10, 30]));
                let start = within(folder, &deep) + "/";
                let name =
                    [start.trim_start_matches('/').as_bytes(), pick(random, &NAMES)].concat();
                Item::file(name, mode, pick(random, &CONTENTS))
            }
        };
        self.items.push(item);
    }
}

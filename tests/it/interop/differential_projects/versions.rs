//! Generates version lists and constraints.

use fastrand::Rng;

use crate::support::Eco;

type Numbers = [u8; 3];

#[derive(Clone)]
pub struct Version {
    pub listed: String,
    /// As the client spells it in a request.
    pub requested: String,
}

pub struct Versions {
    random: Rng,
    /// Every list has this version, and every tame constraint allows it, so most projects install.
    common: Numbers,
    /// Whether some constraints are made with no regard for what they allow.
    is_wild: bool,
    /// What is listed for any package.
    known: Vec<(Eco, String)>,
}

fn dotted(numbers: &[u8]) -> String {
    numbers.iter().map(u8::to_string).collect::<Vec<_>>().join(".")
}

impl Versions {
    pub fn new(mut random: Rng, is_wild: bool) -> Versions {
        let common = [1, random.u8(..3), random.u8(..2)];
        Versions { random, common, is_wild, known: Vec::new() }
    }

    pub fn common(&self) -> String {
        dotted(&self.common)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn numbers(&mut self) -> Numbers {
        [self.pick(&[0, 1, 1, 1, 2]), self.pick(&[0, 0, 1, 2, 10]), self.pick(&[0, 0, 1, 11])]
    }

    fn prerelease(&mut self) -> &'static str {
        self.pick(&["-rc1", "-rc1", "-RC1", "-beta.2", "-beta.10", "-1"])
    }

    pub fn list(&mut self, eco: Eco) -> Vec<Version> {
        let mut list = vec![Version { listed: self.common(), requested: self.common() }];
        for _ in 0..self.random.usize(2..7) {
            let (numbers, is_module) = (self.numbers(), eco == Eco::Module);
            let mut requested = dotted(&numbers);
            match self.random.u8(..12) {
                0..3 => requested += self.prerelease(),
                3 => requested += self.pick(&["+a", "+b"]),
                4 if is_module => requested = self.common() + self.pick(&["+a", "+b", ".0", ".4"]),
                5 if is_module => requested += ".4",
                _ => {}
            }
            let listed = match self.random.u8(..10) {
                0 if is_module => format!("v{requested}"),
                3 if is_module => requested.replace("-rc", "rc"),
                1 => requested.replacen('.', ".0", 1),
                2 if requested == dotted(&numbers) && numbers[2] == 0 => dotted(&numbers[..2]),
                _ => requested.clone(),
            };
            // Between providers that differ only in their build, the clients choose at random.
            let rank = |version: &str| {
                version.split(|c| c == '+' && !is_module).next().unwrap().to_owned()
            };
            if list.iter().all(|other| rank(&other.requested) != rank(&requested)) {
                list.push(Version { listed, requested });
            }
        }
        self.random.shuffle(&mut list);
        self.known.extend(list.iter().map(|version| (eco, version.requested.clone())));
        list
    }

    /// `listed` are the versions of the package that it is for, if that is known.
    pub fn constraint(&mut self, eco: Eco, listed: &[Version]) -> String {
        let count = self.pick(&[1, 1, 1, 2, 3]);
        // One provider gathers many constraints, which must all hold.
        let rarity = if eco == Eco::Provider { 12 } else { 5 };
        let term = |_| {
            let is_wild = self.is_wild && self.random.u8(..rarity) == 0;
            let (operator, bound) =
                if is_wild { self.wild_term(eco, listed) } else { self.tame_term() };
            let space = if operator.is_empty() { "" } else { self.pick(&[" ", " ", ""]) };
            let prefix = if eco == Eco::Module { self.pick(&["", "", "", "v"]) } else { "" };
            format!("{operator}{space}{prefix}{bound}")
        };
        let terms: Vec<String> = (0..count).map(term).collect();
        terms.join(self.pick(&[", ", ",", " , "]))
    }

    fn tame_term(&mut self) -> (&'static str, String) {
        let (other, [major, minor, patch]) = (self.numbers(), self.common);
        let written = if other[2] == 0 && self.random.bool() { 2 } else { 3 };
        let suffix = if self.random.u8(..5) == 0 { self.prerelease() } else { "" };
        let bound = dotted(&other[..written]) + suffix;
        match self.random.u8(..12) {
            0 => ("~>", dotted(&[major])),
            1 => ("~>", dotted(&[major, self.random.u8(..=minor)])),
            2 => ("~>", dotted(&[major, minor, self.random.u8(..=patch)])),
            _ if other == self.common => (self.pick(&["", "=", "<="]), self.common()),
            3..6 => ("!=", bound),
            _ if other < self.common => (self.pick(&[">", ">="]), bound),
            _ => (self.pick(&["<", "<="]), bound),
        }
    }

    fn wild_term(&mut self, eco: Eco, listed: &[Version]) -> (&'static str, String) {
        let known = self.known.iter().filter(|(kind, _)| *kind == eco).map(|(_, version)| version);
        let mut bounds: Vec<String> = match listed {
            [] => known.cloned().collect(),
            listed => listed.iter().map(|version| version.requested.clone()).collect(),
        };
        // The rules for prereleases are the oddest, so those come up twice as often.
        bounds.extend(bounds.clone().into_iter().filter(|version| version.contains('-')));
        let numbers = self.numbers();
        bounds.push(dotted(&numbers[..self.random.usize(1..=3)]));
        let operator = self.pick(&["", "", "", "=", "=", "!=", ">", ">=", "<", "<=", "~>", "~>"]);
        (operator, self.random.choice(bounds).unwrap())
    }
}

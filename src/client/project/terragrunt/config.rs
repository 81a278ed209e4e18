//! One Terragrunt file with its includes, and the values of its settings.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use bytes::Bytes;

use super::Invocation;
use crate::client::project::terraform::VfsPath;
use crate::hcl::{
    Block, Budget, EvalResult, Locals, NoValue, Value, deep_merge, evaluate, parse_file,
};

pub const VALUES_FILE: &str = "terragrunt.values.hcl";
/// [`ParseCache`] stops growing once this much text has been parsed.
const MAX_CACHED_SOURCE_BYTES: usize = 4 << 20;
/// What opening a file costs in the evaluation's budget, in addition to the file's size.
const FILE_OPEN_COST: usize = 16 << 10;

/// The files that have been parsed, by name and content. Most units include the same few.
#[derive(Default)]
pub struct ParseCache {
    bodies: RefCell<HashMap<(String, Bytes), Rc<Block>>>,
    size: Cell<usize>,
}

/// The state shared by all the files that are read for one unit or stack.
pub struct Evaluation<'a> {
    pub invocation: &'a Invocation,
    pub parsed: &'a ParseCache,
    pub budget: Budget,
    /// The folder of the unit or stack.
    pub folder: VfsPath,
    /// The `values` that the enclosing stack would write into `folder`.
    pub values: Option<Value>,
}

pub struct ConfigFile<'a> {
    pub evaluation: &'a Evaluation<'a>,
    pub file: VfsPath,
    /// The base of most relative paths. For an included file, this is the including file's folder.
    pub folder: VfsPath,
    pub body: Rc<Block>,
    pub is_included: bool,
    pub includes: Vec<Include<'a>>,
    pub locals: Locals,
    /// This field and the next cache the results of the methods of the same names.
    values: RefCell<Option<EvalResult>>,
    as_value: RefCell<Option<Value>>,
}

pub struct Include<'a> {
    pub label: String,
    pub strategy: Strategy,
    pub config: EvalResult<ConfigFile<'a>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Strategy {
    NoMerge,
    Shallow,
    Deep,
}

fn schema(kind: &str, key: &str) -> Option<usize> {
    match (kind, key) {
        ("", "terraform" | "locals") => Some(0),
        ("", "include" | "generate" | "feature" | "unit" | "stack") => Some(1),
        _ => None,
    }
}

impl Evaluation<'_> {
    pub fn read(&self, file: &VfsPath) -> EvalResult<Bytes> {
        self.budget.spend(FILE_OPEN_COST)?;
        let bytes = file.read_required()?;
        self.budget.spend(bytes.len()).map(|()| bytes)
    }

    pub fn parse(&self, file: &VfsPath) -> EvalResult<Rc<Block>> {
        let key = (file.name(), self.read(file)?);
        let ParseCache { bodies, size } = self.parsed;
        if let Some(body) = bodies.borrow().get(&key) {
            return Ok(Rc::clone(body));
        }
        let body = parse_file(&file.name(), &key.1, schema).map(Rc::new);
        let body =
            body.map_err(|problem| NoValue::unknown(format!("cannot parse {file}: {problem}")))?;
        size.set(size.get() + key.1.len());
        if size.get() <= MAX_CACHED_SOURCE_BYTES {
            bodies.borrow_mut().insert(key, Rc::clone(&body));
        }
        Ok(body)
    }
}

impl<'a> ConfigFile<'a> {
    /// Opens a file and the files that it includes.
    pub fn open(evaluation: &'a Evaluation<'a>, file: &VfsPath) -> EvalResult<ConfigFile<'a>> {
        let mut config = ConfigFile::alone(evaluation, file, &file.parent())?;
        config.includes =
            config.body.blocks_of("include").map(|block| config.include(block)).collect();
        Ok(config)
    }

    /// Opens a file without its includes, to be evaluated for `folder`.
    pub fn alone(
        evaluation: &'a Evaluation<'a>,
        file: &VfsPath,
        folder: &VfsPath,
    ) -> EvalResult<ConfigFile<'a>> {
        let body = evaluation.parse(file)?;
        Ok(ConfigFile {
            evaluation,
            file: file.clone(),
            folder: folder.clone(),
            locals: Locals::of(&body),
            body,
            is_included: false,
            includes: Vec::new(),
            values: RefCell::default(),
            as_value: RefCell::default(),
        })
    }

    /// Terragrunt allows one level of includes, so an included file has none.
    fn include(&self, block: &Block) -> Include<'a> {
        let open = || {
            let path =
                self.text(block, "path").ok_or_else(|| NoValue::error("it has no `path`"))??;
            let config = ConfigFile::alone(self.evaluation, &self.folder.join(path), &self.folder)?;
            Ok(ConfigFile { is_included: true, ..config })
        };
        let strategy = match self.text(block, "merge_strategy").and_then(Result::ok).as_deref() {
            Some("no_merge") => Strategy::NoMerge,
            Some("deep") => Strategy::Deep,
            _ => Strategy::Shallow,
        };
        Include { label: block.label.clone(), strategy, config: open() }
    }

    /// Evaluates an attribute of `block`. Returns `None` if the attribute is absent or null.
    pub fn value(&self, block: &Block, name: &str) -> Option<EvalResult> {
        Some(evaluate(self, block.attribute(name)?)).filter(|value| *value != Ok(Value::Null))
    }

    pub fn text(&self, block: &Block, name: &str) -> Option<EvalResult<String>> {
        Some(self.value(block, name)?.and_then(|value| Ok(value.as_text()?.to_string())))
    }

    pub fn is_set(&self, block: &Block, name: &str) -> bool {
        self.value(block, name).map(|value| value?.as_bool()) == Some(Ok(true))
    }

    /// The included files that are merged into this file, from lowest to highest precedence.
    fn merged(&self) -> impl DoubleEndedIterator<Item = (&ConfigFile<'a>, Strategy)> {
        let merged = self.includes.iter().filter(|include| include.strategy != Strategy::NoMerge);
        merged.filter_map(|include| Some((include.config.as_ref().ok()?, include.strategy)))
    }

    /// The merged files and then this file, from lowest to highest precedence.
    pub fn with_merged(&self) -> impl DoubleEndedIterator<Item = &ConfigFile<'a>> {
        self.merged().map(|(config, _)| config).chain([self])
    }

    /// The attributes of `block` as a map.
    pub fn attributes(&self, block: &Block) -> Value {
        let attributes = block.attributes.iter();
        Value::map(attributes.map(|(name, value)| (name, Value::deferred(evaluate(self, value)))))
    }

    /// The `values` of this file, which come from its own folder even if it is included.
    pub fn values(&self) -> EvalResult {
        let folder = self.file.parent();
        let evaluation = self.evaluation;
        if let Some(values) = &evaluation.values
            && folder.path() == evaluation.folder.path()
        {
            return values.known();
        }
        if let Some(result) = &*self.values.borrow() {
            return result.clone();
        }
        let result = ConfigFile::alone(evaluation, &folder.join(VALUES_FILE), &self.folder)
            .map(|file| file.attributes(&file.body));
        self.values.replace(Some(result.clone()));
        result
    }

    /// The file's `inputs`, merged over the `inputs` of its includes.
    pub fn inputs(&self) -> Value {
        let own = |file: &ConfigFile<'_>| file.value(&file.body, "inputs").map(Value::deferred);
        let merge = |over: Option<Value>, (included, strategy): (&ConfigFile<'_>, Strategy)| {
            let (Some(under), Some(over)) = (own(included), &over) else {
                return over.or_else(|| own(included));
            };
            Some(match (under.as_map(), over.as_map()) {
                (Err(cause), _) | (_, Err(cause)) => Value::deferred(Err(cause)),
                _ if strategy == Strategy::Deep => deep_merge(&under, over),
                (Ok(under), Ok(over)) => Value::map(under.clone().into_iter().chain(over.clone())),
            })
        };
        self.merged().rev().fold(own(self), merge).unwrap_or_else(|| Value::map::<String>([]))
    }

    /// The file as `read_terragrunt_config` and an exposed include give it.
    pub fn as_value(&self) -> Value {
        if let Some(value) = &*self.as_value.borrow() {
            return value.clone();
        }
        let configs = Vec::from_iter(self.with_merged());
        let mut members = Vec::new();
        for config in &configs {
            for (name, value) in config.body.attributes.iter().filter(|(key, _)| key != "inputs") {
                members.push((name.clone(), Value::deferred(evaluate(*config, value))));
            }
            for Block { kind, .. } in &config.body.blocks {
                let cause = NoValue::unknown(format!("it uses the `{kind}` block of another file"));
                members.push((kind.clone(), Value::Unknown(cause)));
            }
        }
        let blocks_of = |kind: &'static str| {
            configs.iter().flat_map(move |config| {
                config.body.blocks_of(kind).map(move |block| (config, block))
            })
        };
        let terraform = blocks_of("terraform").map(|(config, block)| config.attributes(block));
        let terraform = terraform.reduce(|under, over| deep_merge(&under, &over));
        members.extend(terraform.map(|merged| ("terraform".into(), merged)));
        if blocks_of("generate").next().is_some() {
            let generate = blocks_of("generate")
                .map(|(config, block)| (&block.label, config.attributes(block)));
            members.push(("generate".into(), Value::map(generate)));
        }
        members.push(("locals".into(), Value::deferred(self.locals.get(self, None))));
        members.push(("inputs".into(), self.inputs()));
        self.as_value.borrow_mut().insert(Value::map(members)).clone()
    }

    /// Evaluates `include.member`, or the whole of `include`.
    pub fn exposed(&self, member: Option<&str>) -> EvalResult {
        let value = |include: &Include<'_>| {
            include.config.as_ref().map(ConfigFile::as_value).map_err(NoValue::propagated)
        };
        match (&self.includes[..], member) {
            ([only], _) if only.label.is_empty() => value(only)?.select(member),
            (all, None) => {
                Ok(Value::map(all.iter().map(|each| (&each.label, Value::deferred(value(each))))))
            }
            (all, Some(label)) => match all.iter().find(|include| include.label == label) {
                Some(include) => value(include),
                None => Err(NoValue::error(format!("there is no `include.{label}`"))),
            },
        }
    }

    /// Evaluates `feature.name`: the user's value, converted to the default's type, or the default.
    pub fn feature(&self, name: &str) -> EvalResult {
        let default = self.with_merged().rev().find_map(|config| {
            let block = config.body.blocks_of("feature").find(|block| block.label == name)?;
            config.value(block, "default")
        });
        let value = match (self.evaluation.invocation.feature(name).map(Value::from), default) {
            (Some(given), Some(Ok(Value::Bool(_)))) => given.as_bool()?.into(),
            (Some(given), Some(Ok(Value::Number(_)))) => Value::Number(given.as_number()?),
            (Some(given), _) => given,
            (None, Some(default)) => default?,
            (None, None) => return Err(NoValue::error(format!("there is no `feature.{name}`"))),
        };
        Ok(Value::map([("value", value)]))
    }
}

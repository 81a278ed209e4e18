//! An S3 bucket in memory, which fails in the ways that a real one does.
//!
//! A fault belongs to one access key, so each replica can have its own. Nothing here depends on
//! real time: a delayed write waits until the test lands it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::SystemTime;

use bytes::Bytes;
use http::{Request, Response};
use parking_lot::{Mutex, MutexGuard};
use plugmirror::Clock;

use super::sha256;

const PREFIX: &str = "mirror/";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    HangsUp,
    /// The service's own refusal.
    Status(u16),
    /// What a load balancer answers once it has lost its route.
    Empty404,
    /// The write takes effect, and then the connection breaks.
    LosesReply,
    /// The connection breaks, and the write takes effect at some later time.
    Delays,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub effect: Effect,
    pub hits_reads: bool,
    pub hits_writes: bool,
    /// Only the keys that contain this text are affected.
    pub keys: &'static str,
}

#[derive(Clone)]
pub struct Object {
    pub bytes: Bytes,
    pub is_garbled: bool,
    etag: String,
    modified: SystemTime,
}

#[derive(Clone)]
pub struct Write {
    pub key: String,
    /// `None` for a delete.
    pub bytes: Option<Bytes>,
    if_match: Option<String>,
    if_absent: bool,
}

#[derive(Default)]
pub struct Contents {
    /// By key, without the store's prefix.
    pub objects: BTreeMap<String, Object>,
    /// By access key.
    pub faults: HashMap<String, Fault>,
    pub delayed: Vec<Write>,
    /// A real absence is answered without a body, as some stores that imitate S3 do.
    pub has_empty_404s: bool,
    pub refuses_leases: bool,
    clock: Clock,
}

pub struct MemoryBucket(Mutex<Contents>);

type Answer = Response<Bytes>;

fn answer(status: u16, body: impl Into<Bytes>) -> Answer {
    Response::builder().status(status).body(body.into()).unwrap()
}

fn refusal(status: u16) -> Answer {
    let code = match status {
        403 => "AccessDenied",
        404 => "NoSuchKey",
        412 => "PreconditionFailed",
        _ => "ServiceUnavailable",
    };
    answer(status, format!("<Error><Code>{code}</Code></Error>"))
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

impl Contents {
    pub fn put(&mut self, key: &str, bytes: Bytes) {
        let (etag, modified) = (format!("\"{:.32}\"", sha256(&bytes)), self.clock.system_time());
        self.objects.insert(key.to_owned(), Object { bytes, is_garbled: false, etag, modified });
    }

    /// Flips one bit, three quarters of the way through the object.
    pub fn garble(&mut self, key: &str) {
        let mut bytes = self.objects[key].bytes.to_vec();
        let place = bytes.len() * 3 / 4;
        if !self.objects[key].is_garbled {
            bytes[place] ^= 1;
        }
        self.put(key, bytes.into());
        self.objects.get_mut(key).unwrap().is_garbled = true;
    }

    /// Judges the write's condition by what the bucket has at this moment.
    pub fn apply(&mut self, write: Write) -> Answer {
        let standing = self.objects.get(&write.key).map(|object| &object.etag);
        let Some(bytes) = write.bytes else {
            self.objects.remove(&write.key);
            let deleted = format!("<Deleted><Key>{PREFIX}{}</Key></Deleted>", write.key);
            return answer(200, format!("<DeleteResult>{deleted}</DeleteResult>"));
        };
        match (standing, &write.if_match) {
            (None, Some(_)) => return self.absence(),
            (Some(etag), Some(wanted)) if etag != wanted => return refusal(412),
            (Some(_), _) if write.if_absent => return refusal(412),
            _ => self.put(&write.key, bytes),
        }
        let etag = &self.objects[&write.key].etag;
        Response::builder().header("etag", etag).body(Bytes::new()).unwrap()
    }

    fn absence(&self) -> Answer {
        if self.has_empty_404s { answer(404, "") } else { refusal(404) }
    }

    fn get(&self, key: &str) -> Answer {
        let Some(object) = self.objects.get(key) else { return self.absence() };
        let head = Response::builder()
            .header("etag", &object.etag)
            .header("last-modified", httpdate::fmt_http_date(object.modified))
            .header("content-length", object.bytes.len());
        head.body(object.bytes.clone()).unwrap()
    }

    fn list(&self, start: &str, has_delimiter: bool) -> Answer {
        let mut entries = BTreeSet::new();
        for (key, object) in &self.objects {
            let Some(rest) = key.strip_prefix(start) else { continue };
            let time = jiff::Timestamp::try_from(object.modified).unwrap();
            entries.insert(match rest.split_once('/').filter(|_| has_delimiter) {
                Some((folder, _)) => {
                    format!("<CommonPrefixes><Prefix>{PREFIX}{start}{folder}/</Prefix></CommonPrefixes>")
                }
                None => format!(
                    "<Contents><Key>{PREFIX}{key}</Key><Size>{}</Size><LastModified>{time}</LastModified></Contents>",
                    object.bytes.len()
                ),
            });
        }
        let entries: String = entries.into_iter().collect();
        answer(200, format!("<ListBucketResult>{entries}</ListBucketResult>"))
    }
}

impl MemoryBucket {
    pub fn new(clock: &Clock) -> MemoryBucket {
        MemoryBucket(Mutex::new(Contents { clock: clock.clone(), ..Contents::default() }))
    }

    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock()
    }

    /// `None` means that the connection breaks.
    pub fn answer(&self, request: &Request<Bytes>) -> Option<Answer> {
        let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap());
        let query = request.uri().query().unwrap_or_default().as_bytes();
        let query: HashMap<_, _> = url::form_urlencoded::parse(query).collect();
        let path = percent_encoding::percent_decode_str(request.uri().path()).decode_utf8_lossy();
        let is_delete = query.contains_key("delete");
        let key = match query.get("prefix") {
            Some(prefix) => prefix,
            None if is_delete => between(str::from_utf8(request.body()).ok()?, "<Key>", "</Key>")?,
            None => path.trim_start_matches("/bucket/"),
        };
        let key = key.strip_prefix(PREFIX).unwrap();
        let write = (request.method() == "PUT" || is_delete).then(|| Write {
            key: key.to_owned(),
            bytes: (!is_delete).then(|| request.body().clone()),
            if_match: header("if-match").map(str::to_owned),
            if_absent: header("if-none-match").is_some(),
        });

        let mut contents = self.contents();
        if contents.refuses_leases && key.starts_with("leases/") && write.is_some() {
            return Some(refusal(403));
        }
        let who = between(header("authorization")?, "Credential=", "/")?;
        let fault = contents.faults.get(who).filter(|fault| {
            let hits = if write.is_some() { fault.hits_writes } else { fault.hits_reads };
            // A mirror waits a real second before it writes the census again.
            hits && key.contains(fault.keys) && key != "census.json"
        });
        match (fault.map(|fault| fault.effect), write) {
            (None, Some(write)) => return Some(contents.apply(write)),
            (None, None) if query.contains_key("prefix") => {
                return Some(contents.list(key, query.contains_key("delimiter")));
            }
            (None, None) => return Some(contents.get(key)),
            (Some(Effect::Status(status)), _) => return Some(refusal(status)),
            (Some(Effect::Empty404), _) => return Some(answer(404, "")),
            (Some(Effect::LosesReply), Some(write)) => drop(contents.apply(write)),
            (Some(Effect::Delays), Some(write)) => contents.delayed.push(write),
            (Some(_), _) => {}
        }
        None
    }
}

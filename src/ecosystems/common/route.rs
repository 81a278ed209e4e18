//! What the server must know of a request before an ecosystem answers it.

use std::time::Duration;

use http::{HeaderMap, header};

use crate::base::error::{Code, Error};

#[derive(Clone, Copy)]
pub struct Route {
    pub is_file: bool,
    pub audience: Audience,
    pub time_limit: Duration,
    /// The answer depends on the query. Elsewhere the query is dropped, so that a client cannot
    /// multiply the ready answers with it.
    pub reads_query: bool,
    /// The most bytes that a request's body may have. A route that takes a body takes any method,
    /// and its answers are never kept as ready answers.
    pub largest_body: usize,
    /// Its clients show a refusal only if that is plain text.
    pub refuses_in_text: bool,
    /// Its clients may put their token [in the path](super::path_token).
    pub takes_path_token: bool,
}

/// Who may call a route when `auth` is on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Anyone,
    Clients,
    /// The request goes upstream with its own token, and upstream judges it.
    Publishers,
}

impl Route {
    /// Its time limit is a little under the 10 s that most clients wait.
    pub const DOCUMENT: Route = Route {
        is_file: false,
        audience: Audience::Clients,
        time_limit: Duration::from_secs(8),
        reads_query: false,
        largest_body: 0,
        refuses_in_text: false,
        takes_path_token: false,
    };
    /// Clients read a discovery document before they log in.
    pub const DISCOVERY: Route = Route { audience: Audience::Anyone, ..Route::DOCUMENT };
    /// Clients wait long for a file, and do not ask again if it fails.
    pub const FILE: Route =
        Route { is_file: true, time_limit: Duration::from_secs(50), ..Route::DOCUMENT };
}

pub fn no_route(path: &[&str], hint: &str) -> Error {
    Error::new(Code::NoRoute, format!("there is no route /{}; {hint}", path.join("/")))
}

/// Whether a client wants its refusals in JSON even where they are text, as a child mirror does.
pub fn asks_for_json(headers: &HeaderMap) -> bool {
    let accepted = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
    accepted.is_some_and(|types| types.contains("application/json"))
}

//! What the server must know of a request before an ecosystem answers it.

use std::time::Duration;

use http::{HeaderMap, header};

use crate::base::{Code, Error};

#[derive(Clone, Copy)]
pub struct Route {
    /// The response is a download, rather than a document.
    pub is_file: bool,
    pub audience: Audience,
    pub time_limit: Duration,
    /// The response depends on the query string. Other routes drop the query, so that a client
    /// cannot fill the response cache by varying it.
    pub reads_query: bool,
    /// The limit on the request body, in bytes. A route that accepts a body (a limit above 0)
    /// accepts any method, and its responses are never cached.
    pub max_body_size: usize,
    /// Errors are sent as plain text, because the route's clients display no other format.
    pub refuses_in_text: bool,
    /// Clients may put their token [in the path](super::path_token).
    pub takes_path_token: bool,
}

/// Who may call a route when `auth` is on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Anyone,
    Clients,
    /// The request is forwarded with the caller's own upstream token, which upstream checks.
    Publishers,
}

impl Route {
    /// The time limit is a little under the 10 s that most clients wait.
    pub const DOCUMENT: Route = Route {
        is_file: false,
        audience: Audience::Clients,
        time_limit: Duration::from_secs(8),
        reads_query: false,
        max_body_size: 0,
        refuses_in_text: false,
        takes_path_token: false,
    };
    /// Clients read a discovery document before they log in.
    pub const DISCOVERY: Route = Route { audience: Audience::Anyone, ..Route::DOCUMENT };
    /// Clients wait a long time for a file, and do not retry if the download fails.
    pub const FILE: Route =
        Route { is_file: true, time_limit: Duration::from_secs(50), ..Route::DOCUMENT };
}

pub fn no_route(path: &[&str], hint: &str) -> Error {
    Error::new(Code::NoRoute, format!("there is no route /{}; {hint}", path.join("/")))
}

/// Whether the client asks for JSON errors, as a child mirror does even on a plain-text route.
pub fn asks_for_json(headers: &HeaderMap) -> bool {
    let accepted = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
    accepted.is_some_and(|types| types.contains("application/json"))
}

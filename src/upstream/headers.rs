//! The headers by which a mirror and its parent talk to each other.

use http::HeaderName;

/// RFC 8586: the mirrors that a request has passed through.
pub const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
/// Asks a parent to recheck a list, because the child's client wants a version not in it.
pub const RECHECK: HeaderName = HeaderName::from_static("plugmirror-recheck");
/// Marks a 404 that is about the URL, not about a package: there is no such context or route.
pub const NO_ROUTE: HeaderName = HeaderName::from_static("plugmirror-no-route");
/// Tells a child what its parent's policy has left out of an answer.
pub const WITHHELD: HeaderName = HeaderName::from_static("plugmirror-withheld");
/// Marks a failure that is for want of a credential at the mirror's own upstream.
pub const NEEDS_CREDENTIAL: HeaderName = HeaderName::from_static("plugmirror-needs-credential");
/// Marks a 404 for a name that one of the mirror's upstreams `owns`.
pub const RESERVED: HeaderName = HeaderName::from_static("plugmirror-reserved");
/// What the URLs in a response start with, if that may differ from the request's own URL.
pub const BASE: HeaderName = HeaderName::from_static("plugmirror-base");

//! A request as it arrived, with the connection and the mirror that it arrived at.

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;

use super::connection::Connection;
use super::locate;
use crate::base::text;
use crate::ecosystems::common::path_token;
use crate::mirror::Mirror;

#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub mirror: &'a Arc<Mirror>,
    pub connection: &'a Arc<Connection>,
    pub request: &'a Parts,
}

impl Exchange<'_> {
    pub fn client(self) -> IpAddr {
        locate::client_address(&self.mirror.config, self.connection, &self.request.headers)
    }

    /// The path without its query, and without anything that could be a token.
    pub fn loggable_path(self) -> String {
        let is_token = |segment: &str| {
            segment.len() > 50 && segment.starts_with(|first: char| first.is_ascii_digit())
        };
        let path = path_token::masked(self.request.uri.path());
        let shown = path.split('/').map(|segment| if is_token(segment) { "…" } else { segment });
        text::printable(&shown.collect::<Vec<_>>().join("/"), 300)
    }
}

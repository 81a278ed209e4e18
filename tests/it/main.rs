//! The real server over real sockets, against scripted origins on loopback.

mod auth;
mod bundles;
mod celerity;
mod commands;
mod compatibility;
mod configuration;
mod conformance;
mod cozy;
mod crashes;
mod egress;
mod eviction;
mod exec;
mod http;
mod influxdb;
mod interop;
mod limits;
mod model;
mod modules;
mod overlaps;
mod pages;
mod prefetch;
mod providers;
mod reload;
mod signatures;
mod stores;
mod support;

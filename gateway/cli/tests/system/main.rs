//! The real `crateway` binary against emulated boards.

mod setup;

mod bad_clients;
mod commands;
mod controlhub_port;
mod datagrams;
mod e2bus;
mod every_protocol;
mod fronts;
mod hubs;
mod jobs;
mod links;
mod plans;
mod recordings;
mod tables;
mod transport;

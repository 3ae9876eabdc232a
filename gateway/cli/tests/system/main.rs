//! The real `crateway` binary against emulated boards.

mod setup;

mod access_control;
mod bad_clients;
mod bring_up;
mod commands;
mod compatibility;
mod controlhub_port;
mod crashes;
mod datagrams;
mod diagnosis;
mod e2bus;
mod every_protocol;
mod fifo;
mod files;
mod fronts;
mod groups;
mod hubs;
mod jobs;
mod libraries;
mod limits;
mod links;
mod litex_registers;
mod other_targets;
mod plan_memory;
mod plans;
mod recordings;
mod service;
mod shared_links;
mod shift;
mod slow_boards;
mod stalls;
mod tables;
mod timing;
mod transport;
mod uhal_shim;

//! `libcrateway`. The doc comments here become those of `include/crateway.h`.

// Exporting a symbol counts as unsafe. Raw pointers are followed only in `arguments`.
#![allow(unsafe_code)]

mod arguments;
mod board;
mod chips;
mod details;
mod findings;
mod gateway;
mod job;
mod nodes;
mod plan;
mod report;
mod shortcuts;
mod snapshot;
mod status;
mod text;
mod timing;

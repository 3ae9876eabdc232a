//! `crateway._native`. The package in `crateway/` adds the rest, and `_native.pyi` has the types.
//! The doc comments on what Python sees become its `help()`.

mod arguments;
mod board;
mod buffers;
mod chip;
mod connection;
mod emulator;
mod errors;
mod gateway;
mod job;
mod meaning;
mod node;
mod plan;
mod point;
mod poller;
mod report;
mod run;
mod snapshot;
mod step;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        arguments::Register,
        board::Board,
        chip::Chip,
        connection::Gateway,
        emulator::EmulatedBoard,
        gateway::{connect, embed},
        job::Job,
        meaning::Meaning,
        node::Node,
        plan::Plan,
        point::{Point, Sample},
        poller::NativePoller,
        report::Report,
        snapshot::Snapshot,
        step::Step,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}

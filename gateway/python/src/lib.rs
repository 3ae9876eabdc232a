//! `crateway._native`. The package in `crateway/` adds the rest, and `_native.pyi` documents this.

mod arguments;
mod board;
mod buffers;
mod connection;
mod errors;
mod gateway;
mod job;
mod plan;
mod report;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        arguments::Register,
        board::Board,
        connection::Gateway,
        gateway::{connect, embed},
        job::Job,
        plan::Plan,
        report::Report,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}

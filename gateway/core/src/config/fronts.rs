//! Ports for the clients of one board.

use std::path::PathBuf;

use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FrontKind {
    E2busZmq,
    Etherbone,
    Litex,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FrontConfig {
    pub kind: FrontKind,
    pub board: String,
    pub listen: String,
    /// For `e2bus-zmq`: where to publish interrupts.
    pub interrupts: Option<String>,
    /// For `e2bus-zmq`: a file with the server's secret key, in Z85.
    pub curve_secret_key: Option<PathBuf>,
    /// For `litex`: false suits wishbone-bridge, which would take the greeting for data.
    pub greeting: Option<bool>,
}

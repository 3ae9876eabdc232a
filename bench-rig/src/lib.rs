//! The simulator, test networks and benchmarks of Crateway. Nothing here is a public interface
//! but the `crateway-rig` command.

pub mod bench;
pub mod fuzz;
pub mod hub_client;
pub mod network;
pub mod process;
pub mod replay;
pub mod restarts;
pub mod simulate;
pub mod soak;

//! `libcrateway_uhal.so` takes the place of the TCP layer in uHAL's `chtcp` clients, and hands their packets
//! to the job queue of the local gateway. `docs/migration.md` says how it is used.
//!
//! It holds none of uHAL's code, and is built without its headers. The files in `cpp` find uHAL's functions by
//! name, and do what needs C++: shared pointers, containers and exceptions.

mod bridge;
mod connections;
mod device;
mod exports;
mod fallback;
mod fork_safe;
mod pump;
mod transfer;

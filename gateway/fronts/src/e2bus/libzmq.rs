//! Loads libzmq once a front needs it. With the libraries behind it, it takes 3 MB of memory,
//! which a small host should not pay for a front that it lacks.
//!
//! The `zmq` crate's calls are linked to the functions here, which pass them on. A call that the
//! list lacks makes the linker add libzmq to the program again, which `scripts/test-installs` notices.

#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_long, c_void};
use std::sync::LazyLock;

use anyhow::Result;
use libloading::Library;

use crate::bad_setting;

type Pointer = *mut c_void;
type Text = *const c_char;

static LOADED: LazyLock<Result<Functions, libloading::Error>> = LazyLock::new(Functions::load);

/// Must succeed before any use of the `zmq` crate.
pub fn load() -> Result<()> {
    let explain = |error| format!("an e2bus-zmq front needs libzmq, from the package libzmq5 or zeromq: {error}");
    LOADED.as_ref().map(drop).map_err(|error| bad_setting(explain(error)))
}

macro_rules! pass_on {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        struct Functions {
            $($name: unsafe extern "C" fn($($type),*) -> $result,)*
            _library: Library,
        }

        impl Functions {
            fn load() -> Result<Functions, libloading::Error> {
                // SAFETY: libzmq may be loaded at any time, and stays for good. The types are those of zmq.h.
                unsafe {
                    let library = Library::new("libzmq.so.5")?;
                    Ok(Functions { $($name: *library.get(stringify!($name).as_bytes())?,)* _library: library })
                }
            }
        }

        $(
            // SAFETY: the only other function of this name is the one that this calls.
            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name($($argument: $type),*) -> $result {
                let functions = LOADED.as_ref().expect("`load` comes first");
                // SAFETY: the caller keeps libzmq's rules, and the arguments are unchanged.
                unsafe { (functions.$name)($($argument),*) }
            }
        )*
    };
}

pass_on! {
    fn zmq_bind(socket: Pointer, address: Text) -> c_int;
    fn zmq_close(socket: Pointer) -> c_int;
    fn zmq_connect(socket: Pointer, address: Text) -> c_int;
    fn zmq_ctx_new() -> Pointer;
    fn zmq_ctx_term(context: Pointer) -> c_int;
    fn zmq_errno() -> c_int;
    fn zmq_getsockopt(socket: Pointer, option: c_int, value: Pointer, length: *mut usize) -> c_int;
    fn zmq_msg_close(message: Pointer) -> c_int;
    fn zmq_msg_data(message: Pointer) -> Pointer;
    fn zmq_msg_gets(message: Pointer, property: Text) -> Text;
    fn zmq_msg_init(message: Pointer) -> c_int;
    fn zmq_msg_init_size(message: Pointer, length: usize) -> c_int;
    fn zmq_msg_recv(message: Pointer, socket: Pointer, flags: c_int) -> c_int;
    fn zmq_msg_send(message: Pointer, socket: Pointer, flags: c_int) -> c_int;
    fn zmq_msg_size(message: Pointer) -> usize;
    fn zmq_poll(items: Pointer, count: c_int, milliseconds: c_long) -> c_int;
    fn zmq_setsockopt(socket: Pointer, option: c_int, value: Pointer, length: usize) -> c_int;
    fn zmq_socket(context: Pointer, kind: c_int) -> Pointer;
    fn zmq_socket_monitor(socket: Pointer, address: Text, events: c_int) -> c_int;
    fn zmq_strerror(number: c_int) -> Text;
    fn zmq_z85_decode(bytes: *mut u8, text: Text) -> *mut u8;
}

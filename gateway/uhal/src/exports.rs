//! What the dynamic loader, Python and the C++ half call. None of it is a public interface.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_void};

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::bridge::{Client, Fault, Packet};
use crate::device::{Device, Path};
use crate::fallback;
use crate::fork_safe::ForkSafe;

/// By their client's key.
static DEVICES: ForkSafe<FxHashMap<usize, Box<Device>>> = ForkSafe::new(FxHashMap::with_hasher(FxBuildHasher));

unsafe extern "C" {
    fn bridge_get_factory() -> *mut c_void;
    fn bridge_take_over(path: *const c_char) -> *const c_char;
}

/// When preloaded, this is called in place of `uhal::ClientFactory::getInstance`. Only Rust's own functions
/// can be exported, and a jump keeps the caller's address for the C++ half to see.
// SAFETY: both functions have the same signature, and the jump changes neither the stack nor an argument.
#[unsafe(naked)]
#[unsafe(export_name = "_ZN4uhal13ClientFactory11getInstanceEv")]
extern "C" fn get_factory() -> *mut c_void {
    #[cfg(target_arch = "x86_64")]
    std::arch::naked_asm!("jmp {}", sym bridge_get_factory);
    #[cfg(not(target_arch = "x86_64"))]
    std::arch::naked_asm!("b {}", sym bridge_get_factory);
}

/// For `import crateway.uhal`. Returns null, or why the import must fail.
///
/// # Safety
/// `path` is a C string. It names a library that has been loaded.
#[unsafe(no_mangle)]
unsafe extern "C" fn crateway_uhal_take_over(path: *const c_char) -> *const c_char {
    // SAFETY: as the caller promises.
    unsafe { bridge_take_over(path) }
}

/// # Safety
/// `reason` is a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn crateway_uhal_fall_back(reason: *const c_char) -> bool {
    // SAFETY: as the caller promises.
    let reason = unsafe { CStr::from_ptr(reason) };
    fallback::announce(&reason.to_string_lossy());
    !fallback::is_forbidden()
}

#[unsafe(no_mangle)]
extern "C" fn crateway_uhal_knows(client: Client) -> bool {
    DEVICES.with(|devices| devices.contains_key(&client.key()))
}

#[unsafe(no_mangle)]
extern "C" fn crateway_uhal_accept(client: Client, packet: Packet) -> bool {
    with_device(client, |device| device.accept(client, packet)) == Path::Tcp
}

#[unsafe(no_mangle)]
extern "C" fn crateway_uhal_flush(client: Client, fault: &mut Option<Fault>) -> bool {
    with_device(client, |device| device.flush(client)).map_err(|error| *fault = Some(error)) == Ok(Path::Tcp)
}

#[unsafe(no_mangle)]
extern "C" fn crateway_uhal_next_for_tcp(client: Client) -> Option<Packet> {
    with_device(client, Device::next_for_tcp)
}

#[unsafe(no_mangle)]
extern "C" fn crateway_uhal_end_dispatch(client: Client) {
    with_device(client, Device::end_dispatch);
}

#[unsafe(no_mangle)]
extern "C" fn crateway_uhal_forget(client: Client) {
    drop(DEVICES.with(|devices| devices.remove(&client.key())));
}

/// uHAL never lets two calls on one client overlap, so its device can leave the table meanwhile.
fn with_device<R>(client: Client, act: impl FnOnce(&mut Device) -> R) -> R {
    let known = DEVICES.with(|devices| devices.remove(&client.key()));
    let mut device = known.unwrap_or_else(|| Box::new(Device::new(client)));
    let result = act(&mut device);
    DEVICES.with(|devices| devices.insert(client.key(), device));
    result
}

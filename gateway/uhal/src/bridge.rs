//! Safe handles for uHAL's objects. `cpp/bridge.hpp` declares the same functions.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::time::Duration;

#[repr(C)]
struct Bytes {
    start: *const u8,
    length: usize,
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Bytes {
        Bytes { start: bytes.as_ptr(), length: bytes.len() }
    }
}

/// Each stands for the exception that uHAL's TCP layer throws in that case.
#[derive(Clone, Copy)]
#[repr(C)]
pub enum FaultKind {
    Timeout,
    ConnectionLost,
    ConnectionRefused,
}

unsafe extern "C" {
    fn bridge_new_fault(kind: FaultKind, message: Bytes) -> NonNull<c_void>;
    fn bridge_delete_fault(fault: NonNull<c_void>);
    fn bridge_request(packet: NonNull<c_void>) -> Bytes;
    fn bridge_deliver(client: Client, packet: NonNull<c_void>, header: Bytes, body: Bytes) -> Option<Fault>;
    fn bridge_delete_packet(packet: NonNull<c_void>);
    fn bridge_uri(client: Client) -> Bytes;
    fn bridge_timeout_micros(client: Client) -> i64;
}

/// The uHAL client whose method is running. Only a `Pump` keeps it beyond that call.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Client(NonNull<c_void>);

// SAFETY: uHAL itself checks replies on another thread than the program's. A client's device, and with it any pump,
// is dropped before the client is destroyed.
unsafe impl Send for Client {}

impl Client {
    /// The same for as long as it lives.
    pub fn key(self) -> usize {
        self.0.addr().get()
    }

    pub fn uri(self) -> String {
        // SAFETY: the client is alive, and so is its string.
        let bytes = unsafe {
            let uri = bridge_uri(self);
            std::slice::from_raw_parts(uri.start, uri.length)
        };
        String::from_utf8_lossy(bytes).into_owned()
    }

    /// For one reply. None is for ever.
    pub fn timeout(self) -> Option<Duration> {
        // SAFETY: the client is alive.
        let micros = unsafe { bridge_timeout_micros(self) };
        (micros != i64::MAX).then(|| Duration::from_micros(micros.max(0) as u64))
    }
}

/// One finished packet of uHAL's, with the places for its reply.
#[repr(transparent)]
pub struct Packet(NonNull<c_void>);

// SAFETY: uHAL itself hands its packets to another thread.
unsafe impl Send for Packet {}

impl Packet {
    /// As a record of the ControlHub protocol.
    pub fn request(&self) -> &[u8] {
        // SAFETY: the packet keeps its buffer alive, and uHAL writes no more to it.
        unsafe {
            let request = bridge_request(self.0);
            std::slice::from_raw_parts(request.start, request.length)
        }
    }

    /// Lets uHAL check the reply and mark the values valid. Packets must be delivered in their order.
    pub fn deliver(self, client: Client, header: &[u8], body: &[u8]) -> Result<(), Fault> {
        let packet = ManuallyDrop::new(self).0;
        // SAFETY: the client is alive, the slices outlive the call, and the packet is given away.
        unsafe { bridge_deliver(client, packet, header.into(), body.into()) }.map_or(Ok(()), Err)
    }
}

impl Drop for Packet {
    fn drop(&mut self) {
        // SAFETY: this is its only owner.
        unsafe { bridge_delete_packet(self.0) }
    }
}

/// A C++ exception that has not been thrown yet.
#[repr(transparent)]
pub struct Fault(NonNull<c_void>);

// SAFETY: it is plain memory on the heap.
unsafe impl Send for Fault {}

impl Fault {
    pub fn new(kind: FaultKind, message: &str) -> Fault {
        // SAFETY: the message is copied during the call.
        Fault(unsafe { bridge_new_fault(kind, message.as_bytes().into()) })
    }
}

impl Drop for Fault {
    fn drop(&mut self) {
        // SAFETY: this is its only owner.
        unsafe { bridge_delete_fault(self.0) }
    }
}

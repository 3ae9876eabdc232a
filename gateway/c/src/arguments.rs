//! What C passes in. Only C can make the pointer types here, and it vouches for them during the call.

use std::ffi::{CStr, OsStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use crateway::{Change, Condition, Error, Register};

/// As a timeout: without limit. A negative timeout counts as 0, like a deadline that has passed.
pub const CRATEWAY_FOREVER: i64 = i64::MAX;

/// For a register's `flags`: every word of a block goes to the one address.
pub const CRATEWAY_FIFO: u32 = 1;
/// For a register's `flags`: the address counts down.
pub const CRATEWAY_FALLING: u32 = 2;
/// For a register's `flags`: in the configuration space of the protocol core, not on the bus.
pub const CRATEWAY_CONFIGURATION: u32 = 4;

/// A change: (value & a) | b
pub const CRATEWAY_BITS: u32 = 0;
/// A change: value + a
pub const CRATEWAY_ADD: u32 = 1;
/// A change: value ^ a
pub const CRATEWAY_XOR: u32 = 2;

/// A condition: value == a
pub const CRATEWAY_EQUALS: u32 = 0;
/// A condition: (value & b) == a
pub const CRATEWAY_MASKED: u32 = 1;
/// A condition: value < a, unsigned
pub const CRATEWAY_BELOW: u32 = 2;
/// A condition: value > a, unsigned
pub const CRATEWAY_ABOVE: u32 = 3;
/// A condition: value < a, signed
pub const CRATEWAY_LESS: u32 = 4;
/// A condition: value > a, signed
pub const CRATEWAY_GREATER: u32 = 5;

#[repr(transparent)]
pub struct Text(*const c_char);

#[repr(transparent)]
pub struct WordsIn(*const u32);

#[repr(transparent)]
pub struct WordsOut(*mut MaybeUninit<u32>);

#[repr(transparent)]
pub struct BytesIn(*const u8);

#[repr(transparent)]
pub struct BytesOut(*mut MaybeUninit<u8>);

#[repr(transparent)]
pub struct Messages(*mut MessageRecord);

/// An array of pointers to handles.
#[repr(transparent)]
pub struct Handles<T>(*const *const T);

/// NULL, or texts up to a NULL.
#[repr(transparent)]
pub struct Texts(*const Text);

/// One event for timing receivers.
#[repr(C)]
pub struct MessageRecord {
    pub id: u64,
    pub parameter: u64,
    /// In nanoseconds of the receivers' own clock. That is TAI, not the host's UTC.
    pub deadline: u64,
    /// Set by crateway_timing_send, to a crateway_status.
    pub outcome: MaybeUninit<i32>,
    /// Zero.
    pub reserved: [MaybeUninit<u32>; 3],
}

/// Whatever the caller wants its callback to be given.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Context(*mut c_void);

impl Context {
    pub(crate) const NONE: Context = Context(std::ptr::null_mut());
}

// SAFETY: it is only handed back to the caller's own function, on a thread that the caller chose.
unsafe impl Send for Context {}

/// Where an operation acts. crateway_at and crateway_named make one.
#[repr(C)]
pub struct Place {
    /// A path in the board's table, or NULL to use the address.
    name: Text,
    address: u64,
    flags: u32,
    /// EtherBone and LiteX: only these bytes of each word; bit 0 is the least significant. 0 means all.
    bytes: u32,
}

#[inline]
pub fn required<T>(argument: Option<T>, name: &str) -> Result<T, Error> {
    argument.ok_or_else(|| Error::Input(format!("{name} is NULL")))
}

/// Sets a result that the caller may not want.
#[inline]
pub fn set<T>(out: Option<&mut MaybeUninit<T>>, value: T) {
    if let Some(out) = out {
        out.write(value);
    }
}

pub fn timeout(microseconds: i64) -> Option<Duration> {
    (microseconds != CRATEWAY_FOREVER).then(|| Duration::from_micros(microseconds.max(0) as u64))
}

pub fn finite_time(microseconds: i64) -> Result<Duration, Error> {
    timeout(microseconds)
        .filter(|_| microseconds >= 0)
        .ok_or_else(|| Error::Input("this time can be neither negative nor for ever".to_owned()))
}

pub fn change(kind: u32, a: u32, b: u32) -> Result<Change, Error> {
    Ok(match kind {
        CRATEWAY_BITS => Change::Bits { and: a, or: b },
        CRATEWAY_ADD => Change::Add(a),
        CRATEWAY_XOR => Change::Xor(a),
        _ => return Err(Error::Input(format!("{kind} is not a kind of change"))),
    })
}

pub fn condition(kind: u32, a: u32, b: u32) -> Result<Condition, Error> {
    Ok(match kind {
        CRATEWAY_EQUALS => Condition::Equals(a),
        CRATEWAY_MASKED => Condition::Masked { mask: b, equals: a },
        CRATEWAY_BELOW => Condition::Below(a),
        CRATEWAY_ABOVE => Condition::Above(a),
        CRATEWAY_LESS => Condition::Less(a as i32),
        CRATEWAY_GREATER => Condition::Greater(a as i32),
        _ => return Err(Error::Input(format!("{kind} is not a kind of condition"))),
    })
}

impl Text {
    #[inline]
    fn bytes(&self) -> Option<&[u8]> {
        // SAFETY: the caller passed NULL or a string that ends in a zero.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) }.to_bytes())
    }

    pub fn path(&self) -> Option<&Path> {
        self.bytes().map(|bytes| Path::new(OsStr::from_bytes(bytes)))
    }

    #[inline]
    pub fn text(&self) -> Result<Option<&str>, Error> {
        let bad = |bytes| Error::Input(format!("{:?} is not UTF-8", String::from_utf8_lossy(bytes)));
        self.bytes().map(|bytes| str::from_utf8(bytes).map_err(|_| bad(bytes))).transpose()
    }
}

fn check_array<T>(start: *const T, count: usize) -> Result<(), Error> {
    if !start.is_null() && start.is_aligned() && count <= isize::MAX as usize / size_of::<T>() {
        Ok(())
    } else {
        Err(Error::Input("the words are NULL, not aligned, or far too many".to_owned()))
    }
}

/// `start` must be inside one of the pointer types above.
fn array<T>(start: &*const T, count: usize) -> Result<&[T], Error> {
    if count == 0 {
        return Ok(&[]);
    }
    check_array(*start, count)?;
    // SAFETY: the pointer has been checked, and the caller said how many items are there.
    Ok(unsafe { std::slice::from_raw_parts(*start, count) })
}

fn array_mut<T>(start: &mut *mut T, count: usize) -> Result<&mut [T], Error> {
    if count == 0 {
        return Ok(&mut []);
    }
    check_array(*start, count)?;
    // SAFETY: as above. Each `T` here is `MaybeUninit`, or is so in the fields that we set.
    Ok(unsafe { std::slice::from_raw_parts_mut(*start, count) })
}

/// The caller need not have initialised the memory, and Rust may refer to no number that is not.
fn zeroed<T: Default + Copy>(places: &mut [MaybeUninit<T>]) -> &mut [T] {
    places.fill(MaybeUninit::new(T::default()));
    // SAFETY: every item has just been written.
    unsafe { places.assume_init_mut() }
}

impl WordsIn {
    pub fn slice(&self, count: usize) -> Result<&[u32], Error> {
        array(&self.0, count)
    }
}

impl WordsOut {
    pub fn slice(&mut self, count: usize) -> Result<&mut [u32], Error> {
        array_mut(&mut self.0, count).map(zeroed)
    }
}

impl BytesIn {
    pub fn slice(&self, count: usize) -> Result<&[u8], Error> {
        array(&self.0, count)
    }
}

impl BytesOut {
    pub fn slice(&mut self, count: usize) -> Result<&mut [u8], Error> {
        array_mut(&mut self.0, count).map(zeroed)
    }
}

impl<T> Handles<T> {
    pub fn all(&self, count: usize) -> Result<Vec<&T>, Error> {
        // SAFETY: the caller passed NULL or a live handle in each place.
        array(&self.0, count)?
            .iter()
            .map(|handle| required(unsafe { handle.as_ref() }, "a handle in the list"))
            .collect()
    }
}

impl Texts {
    pub fn all(&self) -> Result<Vec<String>, Error> {
        let mut texts = Vec::new();
        if self.0.is_null() {
            return Ok(texts);
        }
        // SAFETY: the caller's array goes on up to a NULL, and none has been met yet.
        let entry = |index| unsafe { &*self.0.add(index) };
        while let Some(text) = entry(texts.len()).text()? {
            texts.push(text.to_owned());
        }
        Ok(texts)
    }
}

impl Messages {
    pub fn slice(&mut self, count: usize) -> Result<&mut [MessageRecord], Error> {
        array_mut(&mut self.0, count)
    }
}

impl Place {
    #[inline]
    pub fn name(&self) -> Result<Option<&str>, Error> {
        self.name.text()
    }

    #[inline]
    pub fn register(&self) -> Result<Register<'_>, Error> {
        let register = self.name()?.map_or(self.address.into(), Register::from);
        let register = match self.flags & !CRATEWAY_CONFIGURATION {
            0 => register,
            CRATEWAY_FIFO => register.fifo(),
            CRATEWAY_FALLING => register.falling(),
            _ => {
                return Err(Error::Input(format!(
                    "the register flags {:#x} are unknown, or exclude each other",
                    self.flags
                )));
            }
        };
        let register = if self.flags & CRATEWAY_CONFIGURATION == 0 { register } else { register.configuration() };
        Ok(if self.bytes == 0 { register } else { register.bytes(self.bytes.try_into().unwrap_or(0)) })
    }
}

//! Asking where a register lies and how wide it is, without sending anything.

use crateway_proto::job::{Layout, Stride};

use crate::register::Purpose;
use crate::{Board, Error, Register};

/// The words of the bus that an access to a register touches.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Span {
    /// Where it is written. On an SDB device, this counts from the device's start.
    pub address: u64,
    /// How the address moves through a block.
    pub stride: Stride,
    /// The bits that a write changes.
    pub mask: u32,
    /// Where it is read. That differs from `address` only with a `read_back`.
    pub read_address: u64,
    /// The bits that a read gives.
    pub read_mask: u32,
    /// Of a LiteX register that is not just one whole word.
    pub layout: Option<Layout>,
    /// It is named by `sdb:`.
    pub is_on_sdb_device: bool,
    /// The table allows reading it.
    pub is_readable: bool,
    /// The table allows writing it.
    pub is_writable: bool,
}

impl Board {
    /// Where a register lies.
    pub fn span_of(&self, register: Register) -> Result<Span, Error> {
        let register = register.known(self)?.without_regard_for_neighbours();
        let [read, written] = [Purpose::Read, Purpose::Write].map(|purpose| register.resolve(self, purpose, 1));
        let is_readable = read.is_ok();
        let apart = register.written_apart();
        let is_writable = written.is_ok() || apart.is_some();
        let (block, mask) = read.or(written)?;
        crate::job::check_address(self, &block)?;
        let (address, written_mask) = apart.unwrap_or((block.address, mask.0));
        Ok(Span {
            address,
            stride: block.stride,
            mask: written_mask,
            read_address: block.address,
            read_mask: mask.0,
            layout: register.layout().unwrap_or(None),
            is_on_sdb_device: register.device().is_some(),
            is_readable,
            is_writable,
        })
    }

    /// How many bits the value of a register or field has.
    pub fn bits_of(&self, register: Register) -> Result<u32, Error> {
        register.known(self)?.bits()
    }

    /// True for a LiteX register whose value is not just one whole word.
    #[inline]
    pub fn is_wide(&self, register: Register) -> Result<bool, Error> {
        Ok(register.known(self)?.layout()?.is_some())
    }

    /// So many words further up in a block.
    pub fn skip_words<'r>(&self, register: Register<'r>, words: u32) -> Result<Register<'r>, Error> {
        register.known(self)?.skipping(self, words)
    }
}

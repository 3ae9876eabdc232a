//! Registers by address or by name, and uHAL's rules for using named ones.

use crateway_proto::job::{Block, Layout, Space, Stride, Survey};
use crateway_proto::sdb::DeviceId;
use crateway_table::{LitexRole, WordUse};

use crate::mask::Mask;
use crate::{Board, Error, Mode, Node, Permission};

/// Where an operation acts. A `u64` address or a `&str` name converts into one.
///
/// Addresses count words on IPbus and E2Bus, and bytes on EtherBone and LiteX. A name is a path in the board's table, and `name[5]` is word 5 of
/// a block. A LiteX register of several words is one value, except to the calls for blocks.
///
/// On EtherBone, `sdb:651:54111351+0x8` is byte 8 of the device with that vendor and id in the board's SDB tables,
/// and `sdb:651:54111351#1` is the second such device. The tables are read anew for each job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register<'a> {
    place: Place<'a>,
    stride: Option<Stride>,
    space: Space,
    enables: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place<'a> {
    Address(u64),
    Name(&'a str),
    Known(Known),
    /// Looked up for the length of one call.
    Named(&'a str, Known),
}

/// What a table says of a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Known {
    address: u64,
    mask: u32,
    size: u32,
    mode: Mode,
    permission: Permission,
    litex: Option<LitexRole>,
    /// The address counts from its start.
    device: Option<DeviceId>,
    /// A word of the block.
    offset: Option<u32>,
    /// The address and mask at which it is read, if a register file gives a `read_back`.
    read_back: Option<(u64, u32)>,
    /// Its words were made of bytes, the least significant first. A big-endian SDB device gets them swapped.
    is_byte_image: bool,
    /// It is a field, and another field of its word clears when the word is read.
    would_clear_another: bool,
    /// The write-only actions in its word. What those bits read as means something else, and must not be written back.
    strobes: u32,
}

impl Known {
    /// Any number of words that may be read and written.
    const PLAIN: Known = Known {
        address: 0,
        mask: u32::MAX,
        size: u32::MAX,
        mode: Mode::Block,
        permission: Permission::ReadWrite,
        litex: None,
        device: None,
        offset: None,
        read_back: None,
        is_byte_image: false,
        would_clear_another: false,
        strobes: 0,
    };
}

impl From<u64> for Register<'_> {
    #[inline]
    fn from(address: u64) -> Self {
        Register { place: Place::Address(address), stride: None, space: Space::Bus, enables: Block::ALL_BYTES }
    }
}

impl<'a> From<&'a str> for Register<'a> {
    fn from(name: &'a str) -> Self {
        Register { place: Place::Name(name), stride: None, space: Space::Bus, enables: Block::ALL_BYTES }
    }
}

impl<'a> From<&'a String> for Register<'a> {
    fn from(name: &'a String) -> Self {
        name.as_str().into()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Read,
    Write,
    Modify,
}

impl<'a> Register<'a> {
    /// Reads text as a command line would: a name if the board's table has it, and otherwise an
    /// address in decimal or `0x` hexadecimal.
    pub fn parse(text: &'a str, board: &Board) -> Register<'a> {
        match crateway_text::parse_number(text) {
            Ok(address) if board.table().is_none_or(|table| table.node(text).is_none()) => address.into(),
            _ => text.into(),
        }
    }

    /// Every word of a block goes to this one address.
    #[must_use]
    pub fn fifo(self) -> Self {
        Register { stride: Some(Stride::Fixed), ..self }
    }

    /// The words of a block go to falling addresses, from this one down.
    #[must_use]
    pub fn falling(self) -> Self {
        Register { stride: Some(Stride::Falling), ..self }
    }

    /// In the configuration space of the protocol core, not on the bus.
    #[must_use]
    pub fn configuration(self) -> Self {
        Register { space: Space::Configuration, ..self }
    }

    /// On EtherBone and LiteX, reads or writes only these bytes of each word. Bit 0 stands for the
    /// least significant byte. The others read as zero.
    #[must_use]
    pub fn bytes(self, enables: u8) -> Self {
        Register { enables, ..self }
    }

    /// Looks a name up once. The result is as quick to use as an address, on any board with that table.
    pub fn look_up(self, board: &Board) -> Result<Register<'static>, Error> {
        let place = match self.place {
            Place::Address(address) => Place::Address(address),
            Place::Name(name) => Place::Known(find(board, name)?),
            Place::Known(known) | Place::Named(_, known) => Place::Known(known),
        };
        Ok(Register { place, stride: self.stride, space: self.space, enables: self.enables })
    }

    /// As [`Register::look_up`], but it keeps the name for messages.
    #[inline]
    pub fn known(self, board: &Board) -> Result<Self, Error> {
        match self.place {
            Place::Name(name) => Ok(Register { place: Place::Named(name, find(board, name)?), ..self }),
            _ => Ok(self),
        }
    }

    #[inline]
    fn described(&self) -> Option<&Known> {
        match &self.place {
            Place::Known(known) | Place::Named(_, known) => Some(known),
            Place::Address(_) | Place::Name(_) => None,
        }
    }

    /// The register must be [`known`](Self::known).
    #[inline]
    pub(crate) fn device(&self) -> Option<DeviceId> {
        self.described()?.device
    }

    /// The words given to it are bytes in fours, the least significant first. On an SDB device whose record says that it
    /// is big-endian, each is turned round. It takes effect only once the name has been [looked up](Self::look_up).
    #[must_use]
    pub fn byte_image(self) -> Self {
        self.changed(|known| Known { is_byte_image: true, ..known })
    }

    /// For a caller that does not access it, or that reads its whole word.
    pub(crate) fn without_regard_for_neighbours(self) -> Self {
        self.changed(|known| Known { would_clear_another: false, ..known })
    }

    fn changed(self, change: impl Fn(Known) -> Known) -> Self {
        let place = match self.place {
            Place::Known(known) => Place::Known(change(known)),
            Place::Named(name, known) => Place::Named(name, change(known)),
            other => other,
        };
        Register { place, ..self }
    }

    pub(crate) fn is_byte_image(&self) -> bool {
        self.described().is_some_and(|known| known.is_byte_image)
    }

    /// The bits that a write of this field sets to 0. The register must be [`known`](Self::known).
    pub(crate) fn strobes(&self) -> u32 {
        self.described().map_or(0, |known| known.strobes)
    }

    /// The address and mask at which it is written, if it is read elsewhere.
    pub(crate) fn written_apart(&self) -> Option<(u64, u32)> {
        self.described().filter(|known| known.read_back.is_some()).map(|known| (known.address, known.mask))
    }

    /// Of a LiteX register that is not just one whole word. The register must be [`known`](Self::known).
    #[inline]
    pub(crate) fn layout(&self) -> Result<Option<Layout>, Error> {
        let Some(known) = self.described().filter(|known| known.offset.is_none()) else { return Ok(None) };
        match known.litex {
            Some(LitexRole::Register(Some(layout))) => Ok(Some(layout).filter(|it| (it.words(), it.bits()) != (1, 32))),
            Some(LitexRole::Register(None)) if known.size > 1 => Err(self.fault(
                "has several words, and the table's config_csr_data_width, alignment and ordering do not tell how they \
                 make its value; use it as a block",
            )),
            _ => Ok(None),
        }
    }

    /// How many bits its value has. The register must be [`known`](Self::known).
    pub(crate) fn bits(&self) -> Result<u32, Error> {
        let mask = self.described().map_or(u32::MAX, |known| known.mask);
        let field_bits = u32::BITS - Mask(mask).extract(mask).leading_zeros();
        Ok(self.layout()?.map_or(field_bits, Layout::bits))
    }

    /// So many words further up in a block. The register must be [`known`](Self::known).
    pub(crate) fn skipping(self, board: &Board, words: u32) -> Result<Self, Error> {
        let further =
            |known: Known| Some(Known { offset: Some(known.offset.unwrap_or(0).checked_add(words)?), ..known });
        let place = match self.place {
            _ if words == 0 => Some(self.place),
            Place::Address(address) => {
                let step = board.address_step();
                address.checked_add(u64::from(words) * step).map(Place::Address)
            }
            Place::Known(known) => further(known).map(Place::Known),
            Place::Named(name, known) => further(known).map(|known| Place::Named(name, known)),
            Place::Name(_) => None,
        };
        Ok(Register { place: place.ok_or_else(|| self.fault(&format!("has no word {words:#x}")))?, ..self })
    }

    /// So many plain words from this register's address on, whatever the table calls them.
    pub(crate) fn as_block(self, board: &Board, size: u32) -> Result<Register<'static>, Error> {
        let known = match self.look_up(board)?.place {
            Place::Known(known) => known,
            _ => return self.look_up(board),
        };
        let address = known.address + u64::from(known.offset.unwrap_or(0)) * board.address_step();
        let block = Known { address, size, device: known.device, ..Known::PLAIN };
        Ok(Register { place: Place::Known(block), ..Register::from(0) })
    }

    pub(crate) fn fault(&self, cause: &str) -> Error {
        Error::Input(self.name().map_or_else(|| format!("the register {cause}"), |name| format!("{name:?} {cause}")))
    }

    pub(crate) fn name(&self) -> Option<&'a str> {
        if let Place::Name(name) | Place::Named(name, _) = self.place { Some(name) } else { None }
    }

    /// The block of `count` words here, if the table allows it.
    #[inline]
    pub(crate) fn resolve(&self, board: &Board, purpose: Purpose, count: u32) -> Result<(Block, Mask), Error> {
        let block = |address, stride| Block {
            address,
            count,
            stride: self.stride.unwrap_or(stride),
            space: self.space,
            enables: self.enables,
            data: 0,
        };
        let known = match self.place {
            Place::Address(address) => return Ok((block(address, Stride::Rising), Mask::ALL)),
            Place::Name(name) => find(board, name)?,
            Place::Known(known) | Place::Named(_, known) => known,
        };
        if self.space != Space::Bus {
            return Err(self.fault("is on the bus; the configuration space has only addresses"));
        }
        if known.mode == Mode::Group {
            return Err(self.fault("only gathers registers, and is none itself; name one of those below it"));
        }
        if known.would_clear_another {
            return Err(self.fault(Board::WOULD_CLEAR_ANOTHER));
        }
        let known = match (known.read_back, purpose) {
            (Some((address, mask)), Purpose::Read) => Known { address, mask, permission: Permission::Read, ..known },
            (Some(_), _) if purpose == Purpose::Modify || known.mask != u32::MAX => {
                return Err(self.fault("is read back from another address, so only its whole word can be written"));
            }
            _ => known,
        };
        check_permission(&known, purpose).map_err(|cause| self.fault(cause))?;
        check_size(&known, count, self.stride).map_err(|cause| self.fault(&cause))?;
        let offset = u64::from(known.offset.unwrap_or(0)) * board.address_step();
        let stride = if matches!(known.mode, Mode::Block | Mode::Single) { Stride::Rising } else { Stride::Fixed };
        Ok((block(known.address.saturating_add(offset), stride), Mask(known.mask)))
    }
}

impl Board {
    /// Why a field for which [`Board::would_clear_another`] holds is refused.
    #[doc(hidden)]
    pub const WOULD_CLEAR_ANOTHER: &str =
        "shares its word with a field that clears when it is read, which would be lost; use the whole word";

    /// Reading or writing a field reads its whole word.
    #[doc(hidden)]
    pub fn would_clear_another(&self, field: &Node) -> bool {
        self.word_of_field(field).is_some_and(|word| word.loses_others_through(field.mask()))
            && self.table().is_some_and(|table| table.read_back(field.path()).is_none())
    }

    /// None for a whole word, which has no neighbours, and without a register file.
    fn word_of_field(&self, field: &Node) -> Option<WordUse> {
        let table = self.table().filter(|table| table.register_file().is_some() && field.mask() != u32::MAX)?;
        Some(table.word_uses().at(field.address(), self.address_step()))
    }
}

fn find(board: &Board, name: &str) -> Result<Known, Error> {
    let is_node = || board.table().is_some_and(|table| table.node(name).is_some());
    if let Some(rest) = name.strip_prefix("sdb:").filter(|_| !is_node()) {
        return on_device(board, rest).map_err(|cause| Error::Input(format!("{name:?} {cause}")));
    }
    let (node, offset) = find_node(board, name)?;
    Ok(Known {
        address: node.address(),
        mask: node.mask(),
        size: node.size(),
        mode: if node.is_folder() { Mode::Group } else { node.mode() },
        permission: node.permission(),
        litex: node.litex_role(),
        device: None,
        offset,
        read_back: board.table().and_then(|table| table.read_back(node.path())).map(|it| (it.address, it.mask)),
        is_byte_image: false,
        would_clear_another: board.would_clear_another(&node),
        strobes: board.word_of_field(&node).map_or(0, |word| word.actions & word.write_only_bits()),
    })
}

/// `VENDOR:DEVICE` in hexadecimal, then perhaps `#INSTANCE`, then perhaps `+OFFSET`.
fn on_device(board: &Board, text: &str) -> Result<Known, &'static str> {
    if board.target().protocol.capabilities().survey != Survey::SelfDescribingBus {
        return Err("names an SDB device, and only an etherbone:// board has those");
    }
    let parse = || {
        let hexadecimal = |digits: &str| u64::from_str_radix(digits.trim().trim_start_matches("0x"), 16).ok();
        let (rest, offset) = text.split_once('+').unwrap_or((text, "0"));
        let (rest, instance) = rest.split_once('#').unwrap_or((rest, "0"));
        let (vendor, device) = rest.split_once(':')?;
        let device = hexadecimal(device)?.try_into().ok()?;
        let id = DeviceId { vendor: hexadecimal(vendor)?, device, instance: instance.trim().parse().ok()? };
        Some((id, crateway_text::parse_word(offset).ok()?))
    };
    let (device, offset) =
        parse().ok_or("is not sdb:VENDOR:DEVICE in hexadecimal, with perhaps #INSTANCE and +OFFSET")?;
    Ok(Known { address: offset.into(), device: Some(device), ..Known::PLAIN })
}

pub(crate) fn find_node<'t>(board: &'t Board, name: &str) -> Result<(Node<'t>, Option<u32>), Error> {
    let table = board.table().ok_or_else(|| board.no_node(name))?;
    let word_of_block = || {
        let (block, index) = crateway_text::split_index(name)?;
        Some((table.node(block)?, Some(index.ok()?)))
    };
    table.node(name).map(|node| (node, None)).or_else(word_of_block).ok_or_else(|| board.no_node(name))
}

fn check_permission(register: &Known, purpose: Purpose) -> Result<(), &'static str> {
    match (register.permission, purpose) {
        (Permission::Read, Purpose::Write | Purpose::Modify) => Err("is read-only"),
        (Permission::Write, Purpose::Read | Purpose::Modify) => Err("is write-only"),
        (Permission::Write, Purpose::Write) if register.mask != u32::MAX => {
            Err("is a write-only field, and writing a field needs a read of its register")
        }
        _ => Ok(()),
    }
}

fn check_size(register: &Known, count: u32, stride: Option<Stride>) -> Result<(), String> {
    let Known { mode, size, offset, .. } = *register;
    let upwards = if mode == Mode::Block && stride.is_some() { count.min(1) } else { count };
    match (mode, offset) {
        (Mode::Single | Mode::Port, Some(_)) => Err("has an offset, but is not a block".to_owned()),
        (Mode::Single, None) if count != 1 => Err(format!("is a single register, not a block of {count} words")),
        _ if stride == Some(Stride::Falling) && count.saturating_sub(1) > offset.unwrap_or(0) => {
            Err(format!("does not have {count} words from there down"))
        }
        (_, Some(offset)) if u64::from(offset) + u64::from(upwards) > size.into() => {
            Err(format!("with {count} words runs past the end of its {size}-word block"))
        }
        (_, None) if size != 1 && upwards > size => Err(format!("holds {size} words, not {count}")),
        _ => Ok(()),
    }
}

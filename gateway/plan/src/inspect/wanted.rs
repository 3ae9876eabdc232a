//! What a snapshot asks of one board: the bits of each word that are settings, and their values.

use std::sync::Arc;

use crateway::{Board, Cause, ChipRegister, Error, FileError, Register, RegisterKind, Span};
use crateway_table::WordUse;
use num_bigint::BigUint;
use rustc_hash::FxHashMap;

use super::catalog::{Role, is_folder, restorable_bits};
use super::left_out::{LeftOut, Reason, word_use};
use super::reading::Reading;
use super::snapshot::{Entry, Snapshot};
use crate::report::Value;
use crate::select::is_alike;

/// Where a register of a snapshot is on the bus.
#[derive(Debug)]
pub struct Home {
    pub name: Arc<str>,
    pub span: Span,
    pub word: WordUse,
    /// The bits of the word that may be restored.
    bits: u32,
    has_fields: bool,
}

/// What one row asks of one word.
#[derive(Debug)]
pub struct Part {
    pub home: Arc<Home>,
    pub address: u64,
    pub bits: u32,
    /// In its place in the word.
    pub value: u32,
    line: u32,
}

impl Part {
    pub fn read_address(&self) -> u64 {
        self.address - self.home.span.address + self.home.span.read_address
    }

    /// The bits that its name stands for.
    pub fn field(&self) -> u32 {
        self.home.span.layout.map_or(self.home.span.mask, |layout| layout.word_mask())
    }

    /// A word of a wide register has its index.
    pub fn name(&self, board: &Board) -> String {
        match self.home.span.layout.filter(|layout| layout.words() > 1) {
            Some(_) => {
                format!("{}[{}]", self.home.name, (self.address - self.home.span.address) / board.address_step())
            }
            None => self.home.name.to_string(),
        }
    }
}

#[derive(Debug)]
pub struct ChipPart {
    pub name: Arc<str>,
    pub register: ChipRegister,
    pub value: u32,
}

/// Why a board cannot be restored from a snapshot at all.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Obstacle {
    #[error("the snapshot has no rows for this board")]
    NoRows,
    #[error("the board could not be read for this snapshot, so it cannot be restored")]
    Unread { line: u32 },
}

#[derive(Debug, Default)]
pub struct Wanted {
    /// By address. Where two have the same bit, they agree on it.
    pub parts: Vec<Part>,
    pub chips: Vec<ChipPart>,
    pub obstacle: Option<Obstacle>,
    /// What is not restored, as a list for people.
    pub left_out: Arc<str>,
    /// One of the board's registers that no snapshot can hold.
    pub write_only: Option<Arc<str>>,
}

impl Wanted {
    /// The parts of each word.
    pub fn words(&self) -> impl Iterator<Item = &[Part]> {
        self.parts.chunk_by(|one, next| one.address == next.address)
    }
}

#[derive(Clone)]
enum Destination {
    Bus(Arc<Home>),
    Chip(Box<ChipRegister>),
    Nowhere(Reason),
}

/// What has been worked out for one table, and holds for all boards that have it.
struct Known {
    board: Board,
    destinations: FxHashMap<Arc<str>, Destination>,
    /// The names that the latest of those boards had, and what the table has besides.
    besides: Option<(Vec<Arc<str>>, LeftOut)>,
}

#[derive(Default)]
pub struct WantedMaker(Vec<Known>);

impl WantedMaker {
    /// From the rows of the snapshot's boards at these places.
    pub fn make(&mut self, snapshot: &Snapshot, places: &[usize], board: &Board) -> Result<Wanted, Error> {
        if places.is_empty() {
            return Ok(Wanted { obstacle: Some(Obstacle::NoRows), ..Wanted::default() });
        }
        let index = match self.0.iter().position(|known| is_alike(&known.board, board)) {
            Some(index) => index,
            None => {
                self.0.push(Known { board: board.clone(), destinations: FxHashMap::default(), besides: None });
                self.0.len() - 1
            }
        };
        let known = &mut self.0[index];
        let fault = |line: u32, cause: String| match &snapshot.path {
            Some(path) => FileError::at(path, line as usize, format!("{cause} (board {board})")).into(),
            None => Error::Input(format!("{cause} (board {board})")),
        };
        let entries = || places.iter().flat_map(|&place| &snapshot.boards[place].entries);
        let mut left_out = known.besides(entries().map(|entry| &entry.register));
        let mut wanted = Wanted { write_only: left_out.first(Reason::WriteOnly).map(Arc::from), ..Wanted::default() };
        for entry in entries() {
            let skipped = known.add(entry, &mut wanted).map_err(|error| fault(entry.line, error.to_string()))?;
            if let Some(reason) = skipped {
                left_out.add(reason, &entry.register);
            }
        }
        wanted.parts.sort_by_key(|part| part.address);
        for word in wanted.parts.chunk_by_mut(|one, next| one.address == next.address).filter(|word| word.len() > 1) {
            reconcile(word).map_err(|(line, cause)| fault(line, cause))?;
        }
        Ok(Wanted { left_out: left_out.text(), ..wanted })
    }
}

impl Known {
    fn besides<'a>(&mut self, names: impl Iterator<Item = &'a Arc<str>> + Clone) -> LeftOut {
        self.besides.take_if(|(earlier, _)| !earlier.iter().eq(names.clone()));
        let work_out =
            || (names.clone().cloned().collect(), LeftOut::besides(&self.board, names.clone().map(|name| &**name)));
        self.besides.get_or_insert_with(work_out).1.clone()
    }

    /// Returns why the row is not restored, if it is not.
    fn add(&mut self, entry: &Entry, wanted: &mut Wanted) -> Result<Option<Reason>, Error> {
        match entry.role {
            Role::Writable => {}
            Role::ReadOnly => return Ok(Some(Reason::Status)),
            Role::Passing => return Ok(Some(Reason::Port)),
        }
        if !self.destinations.contains_key(&entry.register) {
            self.destinations.insert(entry.register.clone(), destination_of(&self.board, &entry.register)?);
        }
        let destination = &self.destinations[&entry.register];
        let value = match (&entry.reading, destination) {
            (_, Destination::Nowhere(reason)) => return Ok(Some(*reason)),
            (Reading::Value(value), _) => value,
            (Reading::Unread(cause), _) if !is_lasting(cause) => {
                wanted.obstacle.get_or_insert(Obstacle::Unread { line: entry.line });
                return Ok(Some(Reason::Unread));
            }
            _ => return Ok(Some(Reason::Unread)),
        };
        match (destination, value) {
            (Destination::Bus(home), _) => add_parts(&self.board, home, value, entry.line, &mut wanted.parts)?,
            (Destination::Chip(register), &Value::Word(value)) if value <= register.chip.value_mask() => {
                wanted.chips.push(ChipPart { name: entry.register.clone(), register: (**register).clone(), value });
            }
            _ => return Err(does_not_fit(value, &entry.register)),
        }
        Ok(None)
    }
}

/// True if a register that was not read for this cause had no value to save, as in a chip that is not fitted.
fn is_lasting(cause: &str) -> bool {
    use Cause::{BusError, BusTimeout, ChipWritesUnconfirmed, GroupBehindHub, NoAcknowledge};
    [BusError, BusTimeout, NoAcknowledge, ChipWritesUnconfirmed, GroupBehindHub].iter().any(|it| it.name() == cause)
}

fn does_not_fit(value: &Value, name: &str) -> Error {
    Error::Input(format!("{:#x} does not fit in {name:?}", BigUint::from_slice(value.words())))
}

fn destination_of(board: &Board, name: &Arc<str>) -> Result<Destination, Error> {
    let kind = board.table().and_then(|table| table.meaning(name)).and_then(|meaning| meaning.kind);
    if let Some(reason) = Reason::of_kind(kind) {
        return Ok(Destination::Nowhere(reason));
    }
    if is_folder(board, name) {
        return Ok(Destination::Nowhere(Reason::Folder));
    }
    if let Some(register) = ChipRegister::named(board, name) {
        let is_setting = kind == Some(RegisterKind::Setting);
        return Ok(if is_setting {
            Destination::Chip(Box::new(register?))
        } else {
            Destination::Nowhere(Reason::Status)
        });
    }
    let span = board.span_of(Register::parse(name, board))?;
    if span.is_on_sdb_device {
        return Err(Error::Input(format!("{name:?} is on an SDB device, and a snapshot has no such registers")));
    }
    let word = word_use(board, span.address);
    let bits = restorable_bits(board, name, &span, word);
    Ok(match Reason::of_word(word) {
        Some(reason) => Destination::Nowhere(reason),
        None if !span.is_readable => Destination::Nowhere(Reason::WriteOnly),
        None if bits == 0 => Destination::Nowhere(Reason::Status),
        None => {
            let has_fields = board.table().and_then(|table| table.node(name)).is_some_and(|node| node.is_group());
            Destination::Bus(Arc::new(Home { name: name.clone(), span, word, bits, has_fields }))
        }
    })
}

fn add_parts(board: &Board, home: &Arc<Home>, value: &Value, line: u32, parts: &mut Vec<Part>) -> Result<(), Error> {
    let Span { address, mask, layout, .. } = home.span;
    let Some(layout) = layout else {
        let &Value::Word(word) = value else { return Err(does_not_fit(value, &home.name)) };
        let placed = u64::from(word) << mask.trailing_zeros();
        if placed & !u64::from(mask) != 0 {
            return Err(does_not_fit(value, &home.name));
        }
        parts.push(Part { home: home.clone(), address, bits: home.bits, value: placed as u32 & home.bits, line });
        return Ok(());
    };
    let words = board.words_for((*home.name).into(), &BigUint::from_slice(value.words()))?;
    for (index, value) in (0..).zip(words) {
        let address = address + index * board.address_step();
        parts.push(Part { home: home.clone(), address, bits: layout.word_mask(), value, line });
    }
    Ok(())
}

/// A register's own row counts only for the bits that have no row of their own, so that editing a field is enough.
/// Any other two rows must agree. The error has its line.
fn reconcile(word: &mut [Part]) -> Result<(), (u32, String)> {
    let named = word.iter().filter(|part| !part.home.has_fields).fold(0, |bits, part| bits | part.bits);
    for register in word.iter_mut().filter(|part| part.home.has_fields) {
        register.bits &= !named;
        register.value &= !named;
    }
    let (mut bits, mut value) = (0, 0);
    for (index, part) in word.iter().enumerate() {
        if (value ^ part.value) & bits & part.bits != 0 {
            let differs = |other: &&Part| (other.value ^ part.value) & other.bits & part.bits != 0;
            let other = word[..index].iter().find(differs).unwrap_or(part);
            let cause = format!("{:?} and {:?} share bits, and differ on them", other.home.name, part.home.name);
            return Err((part.line, cause));
        }
        bits |= part.bits;
        value |= part.value;
    }
    Ok(())
}

//! The commands that act on one register or block.

use std::io::Write as _;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use crateway::{Board, Condition, Job, Outcome, Register, Report};
use crateway_proto::job::Stride;
use crateway_text::{parse_wide, parse_word, printable};
use num_bigint::BigUint;

use crate::change::ChangeArguments;
use crate::exit::{self, Exit, bad_input, note};
use crate::fifo;
use crate::naming::BoardArguments;
use crate::session::Session;
use crate::shift::many;
use crate::times::parse_time;

#[derive(Args)]
struct Place {
    #[command(flatten)]
    board: BoardArguments,
    /// An address, or a name from the table; NAME[5] is word 5 of a block
    register: String,
    /// Give up after this long [default: 1s for a wait, and otherwise when the board falls silent]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    timeout: Option<Duration>,
    /// It does no harm if it runs twice, so it may be sent again on a protocol without packet ids
    #[arg(long)]
    repeatable: bool,
}

#[derive(Args)]
struct Addressing {
    /// Use the one address for every word
    #[arg(long)]
    fifo: bool,
    /// Count the address down
    #[arg(long, conflicts_with = "fifo")]
    falling: bool,
    /// Use the configuration space of the protocol core, not the bus
    #[arg(long)]
    config_space: bool,
    /// EtherBone and LiteX: only these bytes of each word; bit 0 is the least significant byte
    #[arg(long, value_name = "MASK", default_value = "0xf", value_parser = parse_word)]
    bytes: u32,
}

#[derive(Args)]
pub struct Read {
    #[command(flatten)]
    place: Place,
    /// How many words
    #[arg(long, value_name = "N", value_parser = parse_word)]
    count: Option<u32>,
    #[command(flatten)]
    addressing: Addressing,
    /// Print JSON, with a row for each board and register
    #[arg(long, conflicts_with_all = ["count", "Addressing", "output"])]
    json: bool,
    /// Show values by their formulas, units and names, with any limit that they are beyond
    #[arg(long, conflicts_with_all = ["count", "Addressing", "output", "csv"])]
    units: bool,
    /// Print CSV, in the form of a snapshot
    #[arg(long, conflicts_with_all = ["count", "Addressing", "output", "json"])]
    csv: bool,
    /// With --fifo: put the words into this new file, or with - on standard output, as little-endian binary
    #[arg(long, value_name = "FILE", requires = "fifo", conflicts_with_all = ["config_space", "bytes", "repeatable"])]
    output: Option<PathBuf>,
    /// With --output: read as many words as this register says are waiting
    #[arg(long, value_name = "REGISTER", requires = "output")]
    level: Option<String>,
    /// With --level: go on until stopped, or until --count words have come
    #[arg(long, requires = "level")]
    follow: bool,
}

#[derive(Args)]
pub struct Write {
    #[command(flatten)]
    place: Place,
    /// In decimal, or in hexadecimal after 0x
    #[arg(required = true, value_name = "VALUE", value_parser = parse_wide)]
    values: Vec<BigUint>,
    #[command(flatten)]
    addressing: Addressing,
    /// Keep every N words together as a group. On EtherBone, each is one bus cycle
    #[arg(long, value_name = "N", conflicts_with = "falling")]
    group: Option<NonZeroUsize>,
    /// Write a field as a read and a write where the protocol has no atomic way
    #[arg(long)]
    emulate_modify: bool,
}

#[derive(Args)]
pub struct Modify {
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    change: ChangeArguments,
    /// Do it as a read and a write where the protocol has no atomic way
    #[arg(long)]
    emulate_modify: bool,
}

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    comparison: Comparison,
    /// Compare only these bits with --equals
    #[arg(long, requires = "equals", conflicts_with_all = ["below", "above", "less", "greater"], value_parser = parse_word)]
    mask: Option<u32>,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Comparison {
    #[arg(long, value_name = "VALUE", value_parser = parse_wide)]
    equals: Option<BigUint>,
    /// Unsigned
    #[arg(long, value_name = "VALUE", value_parser = parse_word)]
    below: Option<u32>,
    /// Unsigned
    #[arg(long, value_name = "VALUE", value_parser = parse_word)]
    above: Option<u32>,
    /// Signed
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true)]
    less: Option<i32>,
    /// Signed
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true)]
    greater: Option<i32>,
}

#[derive(Args)]
pub struct Wait {
    #[command(flatten)]
    check: Check,
}

impl Check {
    fn condition(&self) -> Result<Condition> {
        let Comparison { ref equals, below, above, less, greater } = self.comparison;
        let equals = equals.as_ref().map(word).transpose()?;
        let equals =
            equals.map(|equals| self.mask.map_or(Condition::Equals(equals), |mask| Condition::Masked { mask, equals }));
        let conditions = [
            equals,
            below.map(Condition::Below),
            above.map(Condition::Above),
            less.map(Condition::Less),
            greater.map(Condition::Greater),
        ];
        conditions.into_iter().flatten().next().ok_or_else(|| bad_input("no condition is given"))
    }
}

fn word(value: &BigUint) -> Result<u32> {
    value.try_into().map_err(|_| bad_input(format!("{value:#x} does not fit in 32 bits")))
}

impl Addressing {
    fn apply<'a>(&self, register: Register<'a>) -> Register<'a> {
        let register = register.bytes(self.bytes.try_into().unwrap_or(0));
        let register = if self.fifo { register.fifo() } else { register };
        let register = if self.falling { register.falling() } else { register };
        if self.config_space { register.configuration() } else { register }
    }
}

impl Place {
    fn is_on_chip(&self, board: &Board) -> bool {
        board.table().is_some_and(|table| table.chip_register(&self.register).is_some())
    }

    fn run(&self, board: &Board, job: &mut Job, socket: Option<&Path>) -> Result<Report> {
        if let Some(timeout) = self.timeout {
            job.timeout(timeout);
        }
        self.run_as_is(board, job, socket)
    }

    fn run_as_is(&self, board: &Board, job: &mut Job, socket: Option<&Path>) -> Result<Report> {
        job.repeatable(self.repeatable).validate()?;
        let report = Session::open(socket, [board])?.gateway.run(job)?;
        let name = Some(self.register.as_str()).filter(|text| crateway_text::parse_number(text).is_err());
        if let Some(failure) = report.failure_at(name) {
            note(failure);
        } else if report.outcome() == Outcome::Unconfirmed {
            note(format_args!("{board}: unconfirmed: it was sent, but this board never acknowledges a write"));
        }
        Ok(report)
    }
}

pub fn read(arguments: &Read, socket: Option<&Path>) -> Result<Exit> {
    let place = &arguments.place;
    let mut boards = place.board.matching()?;
    let is_node = |board: &Board| board.table().is_some_and(|table| table.node(&place.register).is_some());
    let is_register_pattern = place.register.contains(['*', '?']) && !is_node(&boards[0]);
    let is_chip = |board: &Board| board.table().is_some_and(|table| table.chips().contains_key(&place.register));
    if arguments.json || arguments.csv || is_register_pattern || !place.board.is(&boards[0]) {
        return read_many(arguments, &boards, many::Form::Table, socket);
    }
    if arguments.units || place.is_on_chip(&boards[0]) || (is_chip(&boards[0]) && !is_node(&boards[0])) {
        return read_many(arguments, &boards, many::Form::Value, socket);
    }
    let board = boards.swap_remove(0);
    if let Some(output) = &arguments.output {
        let order = fifo::Order {
            board: &board,
            fifo: &place.register,
            level: arguments.level.as_deref(),
            follows: arguments.follow,
            count: arguments.count.map(u64::from),
            timeout: place.timeout,
            output,
        };
        return fifo::run(&order, socket);
    }
    let is_group = board.table().and_then(|table| table.node(&place.register)).is_some_and(|node| node.is_group());
    if is_group && arguments.count.is_none() && !arguments.addressing.config_space {
        return read_group(place, &board, socket);
    }
    let mut job = Job::new(&board);
    let register = arguments.addressing.apply(Register::parse(&place.register, &board));
    let step = match arguments.count {
        Some(count) => job.read_block(register, count as usize)?,
        None => job.read(register)?,
    };
    let report = place.run(&board, &mut job, socket)?;
    // After a failure too: words taken from a FIFO exist nowhere else.
    let later_words = report.words(step).iter().skip(1).filter(|_| arguments.count.is_some());
    let printed = exit::print(|out| {
        if let Some(value) = &report.value_wide(step) {
            writeln!(out, "{value:#010x}")?;
        }
        later_words.into_iter().try_for_each(|word| writeln!(out, "{word:#010x}"))
    });
    Ok(exit::after_printing(printed, report.outcome()))
}

fn read_many(arguments: &Read, boards: &[Board], plain_form: many::Form, socket: Option<&Path>) -> Result<Exit> {
    let Addressing { fifo, falling, config_space, bytes } = arguments.addressing;
    if arguments.count.is_some() || fifo || falling || config_space || bytes != 0xf {
        return Err(bad_input(
            "--count and the ways of addressing are for one register of one board, not for a pattern or a chip",
        ));
    }
    let form = match (arguments.json, arguments.csv) {
        (true, _) => many::Form::Json,
        (_, true) => many::Form::Csv,
        _ => plain_form,
    };
    let Place { register, timeout, .. } = &arguments.place;
    many::read(&many::Order { boards, register, timeout: *timeout, form, in_units: arguments.units }, socket)
}

fn read_group(place: &Place, board: &Board, socket: Option<&Path>) -> Result<Exit> {
    let mut job = Job::new(board);
    let fields = job.read_group(&place.register)?;
    if fields.is_empty() {
        return Err(bad_input(format!(
            "{:?} holds only blocks, ports and write-only registers; name one of them",
            place.register
        )));
    }
    let report = place.run(board, &mut job, socket)?;
    let mut values = fields.iter().filter_map(|(name, step)| Some((name, report.value(*step)?)));
    let printed = exit::print(|out| {
        values.try_for_each(|(name, value)| {
            if *name == place.register {
                writeln!(out, "{value:#010x}")
            } else {
                writeln!(out, "{value:#010x} {}", printable(name))
            }
        })
    });
    Ok(exit::after_printing(printed, report.outcome()))
}

pub fn write(arguments: &Write, socket: Option<&Path>) -> Result<Exit> {
    let place = &arguments.place;
    let board = arguments.place.board.board()?;
    if let [value] = &arguments.values[..]
        && place.is_on_chip(&board)
    {
        return Ok(Session::open(socket, [&board])?.gateway.write(&board, &place.register, word(value)?)?.into());
    }
    let mut job = Job::new(&board);
    let register = arguments.addressing.apply(Register::parse(&place.register, &board));
    job.emulate_modify(arguments.emulate_modify);
    let words = || arguments.values.iter().map(word).collect::<Result<Vec<_>>>();
    match (&arguments.values[..], arguments.group) {
        (_, Some(size)) => write_groups(&mut job, &board, register, &words()?, size.get())?,
        ([value], None) => _ = job.write_wide(register, value)?,
        _ => _ = job.write_block(register, words()?)?,
    }
    Ok(place.run(&board, &mut job, socket)?.outcome().into())
}

fn write_groups(job: &mut Job, board: &Board, first: Register, words: &[u32], size: usize) -> Result<()> {
    if !words.len().is_multiple_of(size) {
        return Err(bad_input(format!("{} words are not a whole number of groups of {size}", words.len())));
    }
    let is_fifo = board.span_of(first)?.stride == Stride::Fixed;
    for (index, group) in words.chunks(size).enumerate() {
        let register = if is_fifo { first } else { board.skip_words(first, (index * size) as u32)? };
        job.begin_group()?;
        job.write_block(register, group.to_vec())?;
        job.end_group()?;
    }
    Ok(())
}

pub fn modify(arguments: &Modify, socket: Option<&Path>) -> Result<Exit> {
    let change = arguments.change.change()?;
    let place = &arguments.place;
    let board = arguments.place.board.board()?;
    if place.is_on_chip(&board) {
        let old = Session::open(socket, [&board])?.gateway.modify(&board, &place.register, change)?;
        return Ok(exit::after_printing(
            exit::print(|out| writeln!(out, "{:#010x}", old.unwrap_or_default())),
            Outcome::Done,
        ));
    }
    let mut job = Job::new(&board);
    let step = job.emulate_modify(arguments.emulate_modify).modify(Register::parse(&place.register, &board), change)?;
    let report = place.run(&board, &mut job, socket)?;
    if report.outcome().is_success() && report.value(step).is_none() {
        note(format_args!("{board}: done, but its protocol does not tell the old value"));
    }
    let printed = exit::print(|out| report.value(step).into_iter().try_for_each(|old| writeln!(out, "{old:#010x}")));
    Ok(exit::after_printing(printed, report.outcome()))
}

pub fn check(arguments: &Check, socket: Option<&Path>) -> Result<Exit> {
    let place = &arguments.place;
    let board = arguments.place.board.board()?;
    let mut job = Job::new(&board);
    let register = Register::parse(&place.register, &board);
    match (&arguments.comparison.equals, arguments.mask) {
        (Some(value), None) => job.test_wide(register, value)?,
        _ => job.test(register, arguments.condition()?)?,
    };
    Ok(place.run(&board, &mut job, socket)?.outcome().into())
}

pub fn wait(Wait { check }: &Wait, socket: Option<&Path>) -> Result<Exit> {
    let place = &check.place;
    let board = check.place.board.board()?;
    let mut job = Job::new(&board);
    let timeout = place.timeout.unwrap_or(Duration::from_secs(1));
    let step = job.wait_until(Register::parse(&place.register, &board), check.condition()?, timeout)?;
    let report = place.run_as_is(&board, &mut job, socket)?;
    Ok(exit::after_printing(exit::print(|out| writeln!(out, "{} tries", report.tries(step))), report.outcome()))
}

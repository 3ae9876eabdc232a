//! The command line of `crateway emulate`, which is also `crateway-rig boards`.

use std::convert::Infallible;
use std::io::BufRead;
use std::net::SocketAddrV4;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::bus::{Bus, map};
use crate::chips::ChipPlace;
use crate::ipbus1::Ipbus1;
use crate::ipbus2::Build;
use crate::rack::{Faults, Rack, RunningRack};
use crate::slow::Process;
use crate::table::{Chips, Layout, TableBoard, load_values};
use crate::{e2bus, etherbone, liteeth};
use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum, value_parser};

const COMMANDS: &str = "Lines on standard input act on a board, counted from 0:
  reset BOARD        a hard reset
  stall BOARD TIME   it looks at no frame for that long
  hold BOARD         it queues requests, and runs none
  release BOARD      it runs them
  intrude BOARD      a second master uses its next packet id";

#[derive(Clone, Copy, ValueEnum)]
enum Protocol {
    Ipbus2,
    Ipbus1,
    E2bus,
    Etherbone,
    Litex,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Revision {
    Master,
    Ext,
}

#[derive(Args)]
#[command(after_help = COMMANDS)]
pub struct Arguments {
    #[arg(long, default_value = "ipbus2")]
    protocol: Protocol,
    /// Exchange whole frames on this interface, ARP included [default: a UDP socket for each board]
    #[arg(long, value_name = "IF")]
    interface: Option<String>,
    /// IP:PORT or MAC of the first board; further boards count up the address. Port 0 takes a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0")]
    first: String,
    #[command(flatten)]
    contents: Contents,
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=16384))]
    count: u16,
    /// The share of frames lost in each direction, such as 0.01 or 1%
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = parse_share)]
    loss: f64,
    /// The share of frames that arrive twice
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = parse_share)]
    duplicate: f64,
    /// The share of frames held back by up to 200 µs
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = parse_share)]
    reorder: f64,
    /// Added in each direction
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_time)]
    delay: Duration,
    /// Each board takes this long over each frame
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_time)]
    service_time: Duration,
    /// Makes the faults repeatable
    #[arg(long)]
    seed: Option<u64>,
    /// Frames that arrive together reach a board back to back, which can provoke its resend races
    #[arg(long)]
    races: bool,
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u16).range(1..=256))]
    buffers: u16,
    /// 8192 for jumbo frames
    #[arg(long, value_name = "N", default_value_t = 2048, value_parser = value_parser!(u16).range(128..=9008))]
    buffer_bytes: u16,
    #[arg(long, value_name = "ID", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    first_id: u16,
    /// The size of the RAM at 0x10000
    #[arg(long, value_name = "N", default_value_t = map::RAM_WORDS, value_parser = value_parser!(u32).range(1..=1 << 24))]
    ram_words: u32,
    /// Run the rest of a packet after a bus error, as the protocol document has it
    #[arg(long)]
    runs_past_errors: bool,
    /// Drop frames with a non-zero type of service, as firmware before v1.11 does
    #[arg(long)]
    drop_nonzero_tos: bool,
    /// E2Bus: the revision of the core
    #[arg(long, default_value = "master")]
    revision: Revision,
    /// E2Bus: pause between frames as the real core does
    #[arg(long)]
    paced: bool,
    /// E2Bus: slaves acknowledge for one clock only, so a master core can lose FIFO words
    #[arg(long)]
    short_acks: bool,
    /// EtherBone: the hardware slave, not the software one
    #[arg(long)]
    hardware: bool,
    /// EtherBone: the masks of address and data widths, as in a probe
    #[arg(long, value_name = "MASKS", default_value = "0xff", value_parser = crateway_text::parse_word)]
    widths: u32,
    /// LiteX: the most operations in one record
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u16).range(1..=256))]
    depth: u16,
    /// LiteX: lock up when two packets come closer than this
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_time)]
    min_gap: Duration,
    /// IPbus 1.3: echo a write's length, as the document has it and uHAL's dummy does not
    #[arg(long)]
    echo_write_length: bool,
}

#[derive(Args)]
struct Contents {
    /// Give the boards the registers, blocks, ports and permissions of this address table, and nothing else
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// The table's register file [default: NAME.registers.toml beside NAME.xml]
    #[arg(long, value_name = "FILE", requires = "table")]
    registers: Option<PathBuf>,
    /// A CSV file of first values, with the columns register, value and perhaps board
    #[arg(long, value_name = "FILE", requires = "table")]
    values: Option<PathBuf>,
    /// A chip behind an OpenCores I2C master: NODE@ADDRESS, and habits such as ,page=REGISTER ,bytes=N or ,busy=TIME
    #[arg(long, value_name = "CHIP", requires = "table")]
    i2c: Vec<ChipPlace>,
    /// The same on SPI, with the select line as the address
    #[arg(long, value_name = "CHIP", requires = "table")]
    spi: Vec<ChipPlace>,
    /// What an I2C byte takes
    #[arg(long, value_name = "TIME", default_value = "90us", value_parser = parse_time)]
    i2c_byte_time: Duration,
}

impl Contents {
    fn put_into(&self, rack: &mut Rack, protocol: Protocol) -> Result<()> {
        let Some(table) = &self.table else { return Ok(()) };
        let address_step = if matches!(protocol, Protocol::Etherbone | Protocol::Litex) { 4 } else { 1 };
        let table = crateway_table::Table::load_with_registers(table, self.registers.as_deref())?;
        let layout = Arc::new(Layout::new(table, address_step));
        let chips = Chips {
            i2c: self.i2c.clone(),
            spi: self.spi.clone(),
            i2c_byte_time: self.i2c_byte_time,
            ..Chips::default()
        };
        let board = |_| TableBoard::new(layout.clone(), &chips).map_err(anyhow::Error::msg);
        let mut boards = rack.identities().map(board).collect::<Result<Vec<_>>>()?;
        if let Some(values) = &self.values {
            load_values(values, &mut boards)?;
        }
        for (index, board) in boards.into_iter().enumerate() {
            *rack.bus(index) = Bus::of_device(Arc::new(Mutex::new(board)));
        }
        Ok(())
    }
}

fn parse_share(text: &str) -> Result<f64, &'static str> {
    let share =
        text.strip_suffix('%').map_or(text.parse(), |percent| percent.parse::<f64>().map(|percent| percent / 100.0));
    share.ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("write a share from 0 to 1, or a percentage")
}

fn parse_time(text: &str) -> Result<Duration, String> {
    crateway_text::parse_duration(text, Duration::from_secs(3600))
}

fn parse_address(first: &str) -> Result<SocketAddrV4> {
    first.parse().with_context(|| format!("--first {first:?} is not IP:PORT"))
}

impl Arguments {
    fn rack(&self, first: &str) -> Result<Rack> {
        let first_mac = first;
        let first = || parse_address(first);
        let build = Build {
            buffers: self.buffers.into(),
            buffer_bytes: self.buffer_bytes.into(),
            first_id: self.first_id,
            ram_words: self.ram_words,
            runs_past_errors: self.runs_past_errors,
            drops_nonzero_tos: self.drop_nonzero_tos,
            ..Build::default()
        };
        let mut rack = match self.protocol {
            Protocol::E2bus => {
                let build = e2bus::Build {
                    is_ext: self.revision == Revision::Ext,
                    is_paced: self.paced,
                    has_short_acks: self.short_acks,
                    ..Default::default()
                };
                Rack::default().with_e2bus(first_mac.parse().map_err(anyhow::Error::msg)?, self.count.into(), build)
            }
            Protocol::Ipbus1 => Rack::default().with_datagrams(
                first()?,
                self.count.into(),
                if self.echo_write_length { Ipbus1::like_the_document } else { Ipbus1::like_uhals_dummy },
            ),
            Protocol::Etherbone => {
                let build = etherbone::Build {
                    is_hardware: self.hardware,
                    widths: self.widths.try_into()?,
                    is_little_endian: false,
                };
                Rack::default().with_datagrams(first()?, self.count.into(), || {
                    etherbone::Slave::new(build).with_timing(Default::default())
                })
            }
            Protocol::Litex => {
                let build = liteeth::Build { depth: self.depth.into(), min_gap: self.min_gap };
                Rack::default().with_datagrams(first()?, self.count.into(), || liteeth::LiteEth::new(build))
            }
            Protocol::Ipbus2 => Rack::ipbus2(first()?, self.count.into(), build),
        };
        self.contents.put_into(&mut rack, self.protocol)?;
        if !self.service_time.is_zero() {
            rack = rack.slowed(|| Process::taking(self.service_time));
        }
        rack.set_faults(Faults {
            loss: self.loss,
            duplication: self.duplicate,
            reordering: self.reorder,
            delay: self.delay,
            back_to_back: self.races,
        });
        rack.times_arrivals = !self.min_gap.is_zero();
        if let Some(seed) = self.seed {
            rack.seed(seed);
        }
        Ok(rack)
    }
}

/// It returns only if the boards cannot be started.
pub fn run(arguments: &Arguments) -> Result<Infallible> {
    crateway_os::raise_descriptor_limit();
    let (rack, first) = match &arguments.interface {
        Some(interface) => {
            let has_no_port = parse_address(&arguments.first).is_ok_and(|first| first.port() == 0);
            ensure!(!has_no_port, "boards on an interface need --first, with a port that is not 0");
            (RunningRack::on_interface(arguments.rack(&arguments.first)?, interface)?, arguments.first.clone())
        }
        None => {
            ensure!(!matches!(arguments.protocol, Protocol::E2bus), "E2Bus boards need --interface");
            let make = |first: SocketAddrV4| arguments.rack(&first.to_string());
            let (rack, first) = RunningRack::on_sockets_from(parse_address(&arguments.first)?, make)?;
            (rack, first.to_string())
        }
    };
    println!("ready boards={} first={first}", arguments.count);
    // A background job that read its terminal would be stopped.
    let is_background =
        rustix::termios::tcgetpgrp(std::io::stdin()).is_ok_and(|group| group != rustix::process::getpgrp());
    for line in std::io::stdin().lock().lines().take(if is_background { 0 } else { usize::MAX }).map_while(Result::ok) {
        match rack.with(|rack| obey(rack, &line)) {
            Ok(()) => println!("ok"),
            Err(error) => eprintln!("{line:?}: {error:#}"),
        }
    }
    loop {
        std::thread::park();
    }
}

fn obey(rack: &mut Rack, line: &str) -> Result<()> {
    let words: Vec<_> = line.split_whitespace().collect();
    let board: usize = words.get(1).and_then(|board| board.parse().ok()).context("a board's number is missing")?;
    ensure!(board < rack.identities().count(), "there is no such board");
    match (words[0], &words[2..]) {
        ("reset", []) => rack.reset(board),
        ("stall", [time]) => rack.stall(board, parse_time(time).map_err(anyhow::Error::msg)?),
        ("hold", []) => rack.bus(board).is_held = true,
        ("release", []) => rack.bus(board).is_held = false,
        ("intrude", []) => rack.intrude(board),
        _ => bail!("unknown command; see --help"),
    }
    Ok(())
}

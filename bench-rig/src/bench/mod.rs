//! `crateway-rig bench`: every contender in turn, on one network and the same boards, round after
//! round. `docs/performance.md` gives the method.

mod bring_up;
mod control;
mod driver;
mod e2bus;
mod first_contact;
mod floor;
pub(crate) mod hubs;
mod libraries;
mod litex;
mod load;
mod metrics;
mod night;
pub mod own_hardware;
mod pace;
mod plans;
mod plots;
mod port_floor;
pub mod qualify;
mod report;
pub mod responder;
mod results;
mod shared_link;
mod shift;
mod simulated;
mod site;
mod slow_boards;
mod stage;
mod table_boards;
mod targets;
mod timing;
mod workloads;

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use driver::{BLOCK_BYTES, Front, Request};
use floor::Floor;
use hubs::{Cores, TUNINGS, Tuning};
use libraries::Libraries;
use litex::{LITEX_FRONT, LITEX_SERVER, Litex};
use plans::Plans;
use responder::Responder;
use results::{
    BASELINES, CONTROLHUB, Contender, FLOOR, PORT_FLOOR, PORT_SLEEPING_XDP, PORT_XDP, QUEUE_SLEEPING, QUEUE_SPINNING,
    QUEUE_XDP, Results,
};
use stage::Stage;
use tempfile::TempDir;
use workloads::{Boards, CRATE_BOARDS, Figures, Trial, WORKLOADS, Workload};

use crate::network::{BOARD_INTERFACE, FIRST_BOARD, Network};
use crate::process::Child;
use crateway_emulator::bus::map;
use crateway_emulator::rack::{Faults, Rack, RunningRack, addresses};

/// The gateway's flags, and the names of its two ways in. On AF_XDP it idles as it does by default.
const GATEWAYS: [(&str, [&str; 2]); 3] = [
    ("--link xdp", [QUEUE_XDP, PORT_XDP]),
    ("--link socket --idle spin", [QUEUE_SPINNING, "port, spinning sockets"]),
    ("--link socket --idle sleep", [QUEUE_SLEEPING, "port, sleeping sockets"]),
];

/// The workloads that each build their own network.
const ON_OWN_NETWORKS: [(&str, stage::Measure); 10] = [
    ("pace", pace::measure),
    ("shared", shared_link::measure),
    ("slow", slow_boards::measure),
    ("contact", first_contact::measure),
    ("timing", timing::measure),
    ("bring-up", bring_up::measure),
    ("shift", shift::measure),
    ("site", site::measure),
    ("night", night::measure),
    ("control", control::measure),
];

#[derive(Args)]
pub struct Arguments {
    /// One short round, to show that everything works; its figures mean little
    #[arg(long)]
    quick: bool,
    /// A shell command that runs ControlHub in the foreground, on port 10203
    #[arg(long, value_name = "COMMAND")]
    controlhub: Option<String>,
    /// Another build of `crateway`, such as the last release, to run beside this one
    #[arg(long, value_name = "PROGRAM")]
    baseline: Option<PathBuf>,
    /// A Python with the crateway, uhal and litex packages, for the workloads that use them
    #[arg(long, value_name = "PROGRAM")]
    python: Option<PathBuf>,
    /// Also write every figure here
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write SVG plots into this folder
    #[arg(long, value_name = "FOLDER")]
    plots: Option<PathBuf>,
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// How long each measurement lasts
    #[arg(long, value_name = "N", default_value_t = 400, value_parser = value_parser!(u64).range(10..=60_000))]
    milliseconds: u64,
    /// Run only these workloads, such as word,block,plan
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    only: Vec<String>,
    /// Run only the contenders whose names contain one of these, such as XDP or floor
    #[arg(long, value_name = "TEXT")]
    contender: Vec<String>,
}

struct Bench<'a> {
    arguments: &'a Arguments,
    cores: Cores,
    network: Network,
    responder: Responder,
    rack: Option<Rack>,
    plans: Plans,
    folder: TempDir,
    duration: Duration,
    link: String,
    results: Results,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let known: Vec<_> = WORKLOADS
        .iter()
        .map(|workload| workload.name)
        .chain(["plan", "growth", "e2bus", "litex", "libraries", "metrics", "simulated"])
        .chain(ON_OWN_NETWORKS.map(|(name, _)| name))
        .collect();
    ensure!(arguments.only.iter().all(|name| known.contains(&name.as_str())), "the workloads are {}", known.join(", "));
    let rounds = if arguments.quick { 1 } else { arguments.rounds.into() };
    let mut bench = Bench::new(arguments)?;
    let before = report::stolen_and_total_ticks();
    for round in 1..=rounds {
        eprintln!("round {round} of {rounds}");
        bench.round()?;
    }
    // It gives the same figures every time.
    if bench.runs("simulated") {
        bench.record(
            Contender::named(simulated::SIMULATED),
            simulated::measure(if arguments.quick { &[] } else { &crate::simulate::loads::Transfer::BOTH })?,
        );
    }
    let after = report::stolen_and_total_ticks();
    let stolen = 100.0 * (after.0 - before.0) as f64 / (after.1 - before.1).max(1) as f64;
    bench.results.note(format!("A hypervisor took {stolen:.1}% of the CPU time during the run."));
    let machine = report::Machine::this_one(bench.link);
    let results = bench.results;
    let verdicts = targets::judge(&results);
    print!("{}", report::markdown(&machine, rounds, &results, &verdicts)?);
    if let Some(file) = &arguments.json {
        std::fs::write(file, report::json(&machine, rounds, &results, &verdicts))
            .with_context(|| file.display().to_string())?;
    }
    arguments.plots.iter().try_for_each(|folder| plots::draw(folder, &machine, &results))
}

impl Bench<'_> {
    fn new(arguments: &Arguments) -> Result<Bench<'_>> {
        crateway_os::raise_descriptor_limit();
        let cores = Cores::choose()?;
        let network = Network::create(1, 1500)?;
        let folder = TempDir::new()?;
        network.gateway.enter()?;
        hubs::pin(&[cores.client])?;
        let mut results = Results::default();
        if arguments.controlhub.is_none() {
            results.note("ControlHub did not run, so no ratio to it is given: pass --controlhub COMMAND.".to_owned());
        }
        if arguments.python.is_none() {
            results.note("Nothing in Python ran: pass --python PROGRAM.".to_owned());
        }
        if arguments.quick {
            results.note(
                "This was a quick run, with a plan of 20 boards and short reads. Its figures mean little.".to_owned(),
            );
        }
        Ok(Bench {
            arguments,
            cores,
            responder: Responder::load(&network)?,
            network,
            rack: None,
            plans: Plans::new(folder.path(), cores, if arguments.quick { 20 } else { CRATE_BOARDS })?,
            folder,
            duration: Duration::from_millis(if arguments.quick { 30 } else { arguments.milliseconds }),
            link: "socket".to_owned(),
            results,
        })
    }

    fn runs(&self, workload: &str) -> bool {
        self.arguments.only.is_empty() || self.arguments.only.iter().any(|name| name == workload)
    }

    fn enters(&self, contender: &str) -> bool {
        self.arguments.contender.is_empty() || self.arguments.contender.iter().any(|text| contender.contains(text))
    }

    fn record(&mut self, contender: Contender, figures: Figures) {
        for (metric, value) in figures {
            self.results.record(metric, contender, value);
        }
    }

    fn round(&mut self) -> Result<()> {
        let socket = self.folder.path().join("jobs.sock");
        for (flags, names) in GATEWAYS {
            for (name, front) in names.into_iter().zip([Front::Queue(socket.clone(), None), Front::Port(hubs::PORT)]) {
                if self.enters(name) {
                    self.crateway(hubs::crateway()?, flags, Contender::named(name), &front).context(name)?;
                }
                // Right after its counterpart, so that the machine has changed as little as it can.
                let baseline = BASELINES.into_iter().find(|&(ours, _)| ours == name && self.enters(name));
                if let Some((program, (_, baseline))) = self.arguments.baseline.as_ref().zip(baseline) {
                    self.crateway(Command::new(program), flags, Contender::named(baseline), &front)
                        .context(baseline)?;
                }
            }
        }
        let has_floor = ["word", "crate", "block"].into_iter().any(|name| self.runs(name));
        if self.enters(FLOOR) && has_floor {
            self.floor().context(FLOOR)?;
        }
        if self.enters(PORT_FLOOR) && has_floor {
            self.port_floor().context(PORT_FLOOR)?;
        }
        if self.enters(PORT_SLEEPING_XDP) && self.runs("monitoring") {
            let (hub, _) = hubs::start_crateway(self.cores, &socket, "--link xdp --idle sleep")?;
            let mut trial = Trial::new(&hub, &Front::Port(hubs::PORT), Boards::Responder, self.duration);
            let figures = self.with_boards(Boards::Responder, |_| workloads::monitoring(&mut trial))?;
            self.record(Contender::named(PORT_SLEEPING_XDP), figures);
        }
        let command = self.arguments.controlhub.as_ref().filter(|_| self.enters(CONTROLHUB));
        for (command, tuning) in command.into_iter().flat_map(|command| TUNINGS.map(|tuning| (command, tuning))) {
            self.controlhub(command, tuning).with_context(|| format!("{CONTROLHUB}, {}", tuning.name))?;
        }
        if self.runs("libraries") {
            self.libraries().context("libraries")?;
        }
        if self.runs("metrics") {
            let _hub =
                hubs::start_crateway(self.cores, &socket, &format!("--link xdp --metrics {}", metrics::ADDRESS))?;
            let figures = self
                .with_boards(Boards::Responder, |bench| metrics::measure(&Front::Queue(socket, None), bench.duration))
                .context("metrics")?;
            self.record(Contender::named(QUEUE_XDP), figures);
        }
        if self.runs("litex") {
            self.litex().context("litex")?;
        }
        self.on_networks_of_their_own()
    }

    fn on_networks_of_their_own(&mut self) -> Result<()> {
        let stage = Stage {
            cores: self.cores,
            folder: self.folder.path().to_owned(),
            controlhub: self.arguments.controlhub.clone().filter(|_| self.enters(CONTROLHUB)),
            python: self.arguments.python.clone(),
            is_quick: self.arguments.quick,
        };
        for (name, measure) in ON_OWN_NETWORKS {
            if self.runs(name) {
                let result = measure(&stage, &mut self.results);
                self.network.gateway.enter().and(result).context(name)?;
            }
        }
        Ok(())
    }

    fn libraries(&mut self) -> Result<()> {
        let socket = self.folder.path().join("jobs.sock");
        let _hub = hubs::start_crateway(self.cores, &socket, "--link xdp")?;
        let _attached = self.responder.attach(&self.network)?;
        let languages = Libraries::new(self.folder.path(), self.duration)?
            .through_crateway(&socket, self.arguments.python.as_deref())?;
        for (language, figures) in languages {
            self.record(Contender::named(language), figures);
        }
        Ok(())
    }

    fn litex(&mut self) -> Result<()> {
        let words = if self.arguments.quick { 1 << 10 } else { 1 << 18 };
        let board = Litex::start(&self.network, words, self.duration)?;
        let socket = self.folder.path().join("jobs.sock");
        let flags = format!("--link xdp --config {}", Litex::write_config(self.folder.path())?.display());
        let hub = hubs::start_crateway(self.cores, &socket, &flags)?;
        self.record(Contender::named(QUEUE_XDP), board.through_queue(&socket)?);
        self.record(Contender::named(LITEX_FRONT), board.through_port()?);
        drop(hub);
        if let Some(python) = &self.arguments.python {
            let figures = board.through_litex_server(self.cores, python).context(LITEX_SERVER)?;
            self.record(Contender::named(LITEX_SERVER), figures);
        }
        Ok(())
    }

    /// On the client's core. The boards keep their packet ids from one workload to the next.
    fn emulator(&mut self, loss: f64) -> Result<RunningRack> {
        let mut rack = self.rack.take().unwrap_or_else(|| Rack::ipbus2(FIRST_BOARD, CRATE_BOARDS, Default::default()));
        rack.set_faults(Faults::loss(loss));
        stage::fill_ram(&mut rack, map::RAM_WORDS)?;
        self.network.boards.run(|| RunningRack::on_interface(rack, BOARD_INTERFACE))
    }

    /// Only one kind of board is attached at a time, so that neither pays for the other's hook.
    fn with_boards(&mut self, boards: Boards, act: impl FnOnce(&Self) -> Result<Figures>) -> Result<Figures> {
        if boards == Boards::Responder {
            let _attached = self.responder.attach(&self.network)?;
            return act(self);
        }
        let rack = self.emulator(if boards == Boards::LossyEmulator { 0.01 } else { 0.0 })?;
        let figures = act(self);
        self.rack = Some(rack.stop());
        figures
    }

    /// With whether the responder saw the hub repeat a packet.
    fn measure(&mut self, workload: &Workload, trial: &mut Trial) -> (Result<Figures>, bool) {
        let before = self.responder.recoveries().ok();
        let figures = self.with_boards(workload.boards, |_| (workload.run)(trial)).context(workload.name);
        (figures, self.responder.recoveries().ok() != before)
    }

    fn measure_plans(&mut self, contender: Contender, act: impl FnOnce(&Plans) -> Result<Figures>) -> Result<()> {
        let figures = self.with_boards(Boards::Emulator, |bench| act(&bench.plans))?;
        self.record(contender, figures);
        Ok(())
    }

    fn keep(&mut self, contender: Contender, figures: Figures, trial: Trial) {
        self.record(contender, figures);
        if let Some(latencies) = trial.latencies {
            self.results.latencies.entry(contender).or_default().0 += latencies.0;
        }
    }

    fn workloads(&self) -> Vec<&'static Workload> {
        WORKLOADS.iter().filter(|workload| self.runs(workload.name)).collect()
    }

    fn crateway(&mut self, program: Command, flags: &str, contender: Contender, front: &Front) -> Result<()> {
        let socket = self.folder.path().join("jobs.sock");
        let (hub, link) = hubs::start_gateway(program, self.cores, &socket, flags)?;
        if link != "socket" {
            self.link = link;
        }
        for workload in self.workloads() {
            let mut trial = Trial::new(&hub, front, workload.boards, self.duration);
            let figures = self.measure(workload, &mut trial).0?;
            self.keep(contender, figures, trial);
        }
        if matches!(front, Front::Queue(..)) && self.runs("plan") {
            self.measure_plans(contender, |plans| plans.through_crateway(&socket))?;
        }
        if contender.name == QUEUE_XDP && self.runs("growth") {
            self.measure_plans(contender, |plans| plans.growth(&socket))?;
        }
        if [QUEUE_XDP, BASELINES[0].1].contains(&contender.name) && self.runs("e2bus") {
            self.record(contender, e2bus::measure(&self.network, &socket, self.duration).context("e2bus")?);
        }
        Ok(())
    }

    fn floor(&mut self) -> Result<()> {
        let _attached = self.responder.attach(&self.network)?;
        let duration = self.duration;
        let (latencies, rate, full_rate) = self.cores.on(&[self.cores.hub], || {
            let mut floor = Floor::open(CRATE_BOARDS)?;
            let is_over = |elapsed| elapsed >= duration;
            let latencies = load::closed_loop(&mut floor, 1, duration)?;
            let rate = load::saturate(&mut floor, CRATE_BOARDS, is_over)?;
            floor.read_full_packets();
            // As many packets in flight as one board takes.
            Ok((latencies, rate, load::saturate(&mut floor, 15, is_over)?))
        })?;
        let contender = Contender::named(FLOOR);
        let at = |quantile| latencies.micros_at(quantile);
        self.record(
            contender,
            vec![(workloads::WORD_P50, at(0.5)), (workloads::WORD_P99, at(0.99)), (workloads::CRATE_RATE, rate)],
        );
        self.results.record(workloads::BLOCK_READ, contender, full_rate * Floor::FULL_PACKET_BYTES / 1e6);
        self.results.latencies.entry(contender).or_default().0 += latencies.0;
        Ok(())
    }

    fn port_floor(&mut self) -> Result<()> {
        let _attached = self.responder.attach(&self.network)?;
        let driver =
            |boards, request| Front::Port(hubs::PORT).driver(addresses(responder::FIRST_BOARD, boards), request);
        let rate = |boards, request| {
            load::saturate(driver(boards, request)?.as_mut(), boards, |elapsed| elapsed >= self.duration)
        };
        let figures = port_floor::serving(self.cores, || {
            let word = load::closed_loop(driver(1, Request::Word)?.as_mut(), 1, self.duration)?;
            Ok(vec![
                (workloads::WORD_P50, word.micros_at(0.5)),
                (workloads::CRATE_RATE, rate(CRATE_BOARDS, Request::Word)?),
                (workloads::BLOCK_READ, rate(1, Request::BlockRead)? * BLOCK_BYTES / 1e6),
            ])
        })?;
        self.record(Contender::named(PORT_FLOOR), figures);
        Ok(())
    }

    fn controlhub(&mut self, command: &str, tuning: Tuning) -> Result<()> {
        let contender = Contender { name: CONTROLHUB, tuning: Some(tuning.name) };
        let front = Front::Port(hubs::PORT);
        let cores = self.cores;
        let start = |is_patient: bool| {
            hubs::start_controlhub(cores, command, tuning, is_patient.then_some(hubs::RAISED_TIMEOUT))
        };
        let mut hub: Option<Child> = None;
        // That workload compares Crateway with itself, and overflows ControlHub's listen backlog.
        for workload in self.workloads().into_iter().filter(|workload| workload.name != "farm") {
            for is_patient in [false, true] {
                let running = hub.take().map_or_else(|| start(is_patient), Ok)?;
                let mut trial = Trial::new(&running, &front, workload.boards, self.duration);
                let (figures, has_resent) = self.measure(workload, &mut trial);
                if (has_resent || figures.is_err()) && !is_patient && workload.boards != Boards::LossyEmulator {
                    self.results.note(format!(
                        "ControlHub's timeout was raised for {:?} where it resent without loss.",
                        workload.name
                    ));
                    continue;
                }
                self.keep(contender, figures?, trial);
                hub = Some(running).filter(|_| !is_patient);
                break;
            }
        }
        let Some(python) = &self.arguments.python else { return Ok(()) };
        let _hub = hub.map_or_else(|| start(false), Ok)?;
        if self.runs("plan") {
            self.measure_plans(contender, |plans| plans.through_uhal(python))?;
        }
        if self.runs("libraries") {
            let figures = self.with_boards(Boards::Responder, |bench| {
                Libraries::new(bench.folder.path(), bench.duration)?.through_uhal(python)
            })?;
            self.record(contender, figures);
        }
        Ok(())
    }
}

//! One word at the pace of real programs, which work or sleep between their requests, and what spinning for them costs.

use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crateway::{Board, Embed};
use crateway_emulator::bus::map;
use crateway_emulator::rack::Rack;
use crateway_emulator::slow::Process;
use rustix::time::{ClockId, clock_gettime};

use super::driver::{Driver, Front, Request};
use super::floor::Floor;
use super::hubs::{self, TUNINGS};
use super::libraries::UHAL_SHIM;
use super::load::Latencies;
use super::port_floor;
use super::responder::{FIRST_BOARD, Responder, word_at};
use super::results::{CONTROLHUB, Contender, FLOOR, Metric, PORT_FLOOR, PORT_XDP, QUEUE_XDP, Results};
use super::stage::{self, Stage};
use crate::network::{self, GATEWAY_INTERFACE, Network};
use crate::process::Child;

pub const ALWAYS_SPINNING: &str = "queue, --idle spin";
pub const EMBEDDED: &str = "embedded";
pub const UHAL_CONTROLHUB: &str = "Python uHAL on ControlHub";

pub const NEIGHBOURS_LOSS: Metric = Metric {
    boards: "XDP responder, a word every millisecond",
    name: "what a busy program on the hub's core loses",
    unit: "%",
};
pub const LARGEST_STEP: Metric = Metric {
    boards: "XDP responder, at a pace",
    name: "the most that any pause adds beyond what it adds to the floor",
    unit: "µs",
};

const PAUSES_MICROS: [u64; 8] = [0, 50, 200, 1000, 5000, 20_000, 100_000, 1_000_000];
const BOARD_TIME: Duration = Duration::from_micros(30);

/// What a client does between two requests, and the figures that are taken at that pace.
pub struct Pace {
    pub pause: Duration,
    pub is_sleeping: bool,
    pub word: Metric,
    pub word_of_slow_board: Metric,
    /// Of the hub, or of an embedded gateway's own threads.
    pub cpu: Metric,
}

pub static PACES: LazyLock<Vec<Pace>> = LazyLock::new(|| {
    let pace = |is_sleeping, micros| {
        let pause = Duration::from_micros(micros);
        let name = &*format!("one word after {pause:?} of {}, p50", if is_sleeping { "sleep" } else { "work" }).leak();
        Pace {
            pause,
            is_sleeping,
            word: Metric { boards: "XDP responder, at a pace", name, unit: "µs" },
            word_of_slow_board: Metric { boards: "emulator that takes 30 µs, at a pace", name, unit: "µs" },
            cpu: Metric {
                boards: "XDP responder, CPU at a pace",
                name: name.trim_end_matches(", p50"),
                unit: "% of a core",
            },
        }
    };
    [false, true].into_iter().flat_map(|is_sleeping| PAUSES_MICROS.map(|micros| pace(is_sleeping, micros))).collect()
});

pub fn pace_of(micros: u64, is_sleeping: bool) -> &'static Pace {
    let is_it = |pace: &&Pace| (pace.pause, pace.is_sleeping) == (Duration::from_micros(micros), is_sleeping);
    PACES.iter().find(is_it).expect("it is one of the pauses")
}

impl Pace {
    /// The median in µs. Long pauses get few requests: three at one second.
    fn time(&self, duration: Duration, mut request: impl FnMut() -> Result<()>) -> Result<f64> {
        let least = (0.5 / self.pause.as_secs_f64()).clamp(3.0, 25.0) as u64;
        let mut latencies = Latencies::default();
        request()?;
        let began = Instant::now();
        while began.elapsed() < duration || latencies.0.len() < least {
            let paused = Instant::now();
            if self.is_sleeping {
                std::thread::sleep(self.pause);
            }
            while paused.elapsed() < self.pause {}
            let sent = Instant::now();
            request()?;
            latencies.record(sent.elapsed());
        }
        Ok(latencies.micros_at(0.5))
    }
}

struct Session<'a> {
    stage: &'a Stage,
    results: &'a mut Results,
    duration: Duration,
}

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    let network = Network::create(1, 1500)?;
    network.gateway.enter()?;
    let responder = Responder::load(&network)?;
    let attached = responder.attach(&network)?;
    let mut session =
        Session { stage, results, duration: Duration::from_millis(if stage.is_quick { 10 } else { 150 }) };
    session.floors()?;
    session.embedded()?;
    session.daemons()?;
    session.controlhub()?;
    drop(attached);
    session.slow_board(&network)
}

impl Session<'_> {
    /// Only the curves that are plotted go beyond 20 ms, since such pauses take most of the time.
    fn paces(&self, is_plotted: bool) -> impl Iterator<Item = &'static Pace> + use<> {
        let longest = Duration::from_millis(if self.stage.is_quick {
            1
        } else if is_plotted {
            1000
        } else {
            20
        });
        PACES.iter().filter(move |pace| pace.pause <= longest)
    }

    /// `cpu_time` is that of the hub so far.
    fn curve(
        &mut self,
        contender: Contender,
        is_plotted: bool,
        cpu_time: Option<&dyn Fn() -> Duration>,
        mut request: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        for pace in self.paces(is_plotted) {
            let before = cpu_time.map(|cpu_time| (cpu_time(), Instant::now()));
            self.results.record(pace.word, contender, pace.time(self.duration, &mut request)?);
            if let Some((cpu_time, (before, began))) = cpu_time.zip(before) {
                self.results.record(
                    pace.cpu,
                    contender,
                    100.0 * cpu_time().saturating_sub(before).div_duration_f64(began.elapsed()),
                );
            }
        }
        Ok(())
    }

    fn curve_of_hub(&mut self, contender: Contender, is_plotted: bool, hub: &Child, front: &Front) -> Result<()> {
        let mut driver = front.driver([FIRST_BOARD], Request::Word)?;
        self.curve(contender, is_plotted, Some(&|| hub.cpu_time()), || driver.round_trip(0))
    }

    fn floors(&mut self) -> Result<()> {
        let mut floor = Floor::open(1)?;
        self.curve(Contender::named(FLOOR), true, None, || floor.round_trip(0))?;
        drop(floor);
        port_floor::serving(self.stage.cores, || {
            let mut driver = Front::Port(hubs::PORT).driver([FIRST_BOARD], Request::Word)?;
            self.curve(Contender::named(PORT_FLOOR), false, None, || driver.round_trip(0))
        })
    }

    fn embedded(&mut self) -> Result<()> {
        let mut gateway = self.stage.cores.on_both(|| Ok(Embed::new().interface(GATEWAY_INTERFACE).start()?))?;
        let board = Board::new(&format!("ipbusudp-2.0://{FIRST_BOARD}"))?;
        let cpu_of = |clock| Duration::try_from(clock_gettime(clock)).unwrap_or_default();
        let other_threads = || cpu_of(ClockId::ProcessCPUTime).saturating_sub(cpu_of(ClockId::ThreadCPUTime));
        self.curve(Contender::named(EMBEDDED), true, Some(&other_threads), || {
            ensure!(gateway.read(&board, u64::from(map::RAM))? == word_at(FIRST_BOARD, map::RAM), "wrong data");
            Ok(())
        })
    }

    fn daemons(&mut self) -> Result<()> {
        let queue = Front::Queue(self.stage.socket(), None);
        let hub = self.stage.start_crateway("idle = 'spin'")?;
        self.curve_of_hub(Contender::named(ALWAYS_SPINNING), true, &hub, &queue)?;
        drop(hub);
        let latest = |pace: &Pace, contender| Some(*self.results.best(pace.word, contender)?.rounds.last()?);
        let over_floor: Vec<_> =
            PACES.iter().filter_map(|pace| Some(latest(pace, ALWAYS_SPINNING)? - latest(pace, FLOOR)?)).collect();
        let step = over_floor.iter().fold(0.0, |most: f64, over| most.max(over - over_floor[0]));
        self.results.record(LARGEST_STEP, Contender::named(ALWAYS_SPINNING), step);

        let hub = self.stage.start_crateway("")?;
        self.curve_of_hub(Contender::named(QUEUE_XDP), true, &hub, &queue)?;
        self.curve_of_hub(Contender::named(PORT_XDP), false, &hub, &Front::Port(hubs::PORT))?;
        if let Some(python) = &self.stage.python {
            let mut command = hubs::crateway()?;
            command.env("CRATEWAY_SOCKET", self.stage.socket()).env("CRATEWAY_UHAL", "require");
            self.uhal(Contender::named(UHAL_SHIM), command.args(["uhal", "--"]).arg(python))?;
        }
        self.busy_neighbour(Contender::named(QUEUE_XDP), &queue)
    }

    fn controlhub(&mut self) -> Result<()> {
        let Some(command) = &self.stage.controlhub else { return Ok(()) };
        for (index, tuning) in TUNINGS.into_iter().enumerate() {
            let hub = hubs::start_controlhub(self.stage.cores, command, tuning, Some(hubs::RAISED_TIMEOUT))?;
            let named = |name| Contender { name, tuning: Some(tuning.name) };
            self.curve_of_hub(named(CONTROLHUB), index == 0, &hub, &Front::Port(hubs::PORT))?;
            if let Some(python) = &self.stage.python {
                self.uhal(named(UHAL_CONTROLHUB), &mut Command::new(python))?;
            }
        }
        Ok(())
    }

    fn uhal(&mut self, contender: Contender, python: &mut Command) -> Result<()> {
        let folder = &self.stage.folder;
        std::fs::write(folder.join("pace.py"), include_str!("pace.py"))?;
        let paces =
            [pace_of(0, false), pace_of(200, false), pace_of(1000, false), pace_of(1000, true), pace_of(20_000, true)];
        python.current_dir(folder).env("TMPDIR", folder).arg("pace.py");
        python.arg(format!("chtcp-2.0://{}?target={FIRST_BOARD}", hubs::PORT));
        python.args([word_at(FIRST_BOARD, map::RAM).to_string(), (2 * self.duration).as_secs_f64().to_string()]);
        python.args(
            paces.map(|pace| {
                format!("{}:{}", if pace.is_sleeping { "sleep" } else { "work" }, pace.pause.as_secs_f64())
            }),
        );
        let output = python.output()?;
        ensure!(output.status.success(), "{python:?} failed: {}", String::from_utf8_lossy(&output.stderr));
        for (pace, line) in paces.into_iter().zip(String::from_utf8(output.stdout)?.lines()) {
            self.results.record(pace.word, contender, line.parse()?);
        }
        Ok(())
    }

    /// By the share of the core that the program gets, with the client and without.
    fn busy_neighbour(&mut self, contender: Contender, front: &Front) -> Result<()> {
        let mut driver = front.driver([FIRST_BOARD], Request::Word)?;
        let (cores, duration) = (self.stage.cores, 6 * self.duration);
        let share_beside = |act: &mut dyn FnMut() -> Result<()>| {
            let is_over = AtomicBool::new(false);
            std::thread::scope(|scope| {
                let neighbour = scope.spawn(|| {
                    hubs::pin(&[cores.hub])?;
                    let began = Instant::now();
                    while !is_over.load(Ordering::Relaxed) {
                        std::hint::black_box(began.elapsed());
                    }
                    anyhow::Ok(
                        Duration::try_from(clock_gettime(ClockId::ThreadCPUTime))?.div_duration_f64(began.elapsed()),
                    )
                });
                let acted = act();
                is_over.store(true, Ordering::Relaxed);
                acted.and(neighbour.join().expect("it does not panic"))
            })
        };
        let alone = share_beside(&mut || {
            std::thread::sleep(duration);
            Ok(())
        })?;
        let shared = share_beside(&mut || pace_of(1000, true).time(duration, || driver.round_trip(0)).map(drop))?;
        self.results.record(NEIGHBOURS_LOSS, contender, 100.0 * (1.0 - shared / alone));
        Ok(())
    }

    /// The emulator shares the client's core, so the client does not spin.
    fn slow_board(&mut self, network: &Network) -> Result<()> {
        let mut rack = Rack::ipbus2(network::FIRST_BOARD, 1, Default::default());
        stage::fill_ram(&mut rack, 1)?;
        let _boards = stage::attach(network, rack.slowed(|| Process::taking(BOARD_TIME)))?;
        let stage = self.stage;
        let mut curve = |name, front: Front| {
            let mut driver = front.driver([network::FIRST_BOARD], Request::Word)?;
            for pace in self.paces(false).filter(|pace| pace.pause <= Duration::from_millis(1)) {
                self.results.record(
                    pace.word_of_slow_board,
                    Contender::named(name),
                    pace.time(self.duration, || driver.round_trip(0))?,
                );
            }
            anyhow::Ok(())
        };
        let hub = stage.start_crateway("")?;
        curve(QUEUE_XDP, stage.queue())?;
        curve(PORT_XDP, Front::Port(hubs::PORT))?;
        drop(hub);
        if stage.controlhub.is_some() {
            let _hub = stage.start_controlhub(Some(hubs::RAISED_TIMEOUT))?;
            curve(CONTROLHUB, Front::Port(hubs::PORT))?;
        }
        Ok(())
    }
}

//! A client on another host, beside one on the gateway's own.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddrV4, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::{Rack, RunningRack, addresses};

use super::driver::{BLOCK_BYTES, Front, Request};
use super::hubs::{self, RAISED_TIMEOUT};
use super::load::{self, Latencies};
use super::responder::{self, Responder};
use super::results::{CONTROLHUB, Contender, Metric, QUEUE_XDP, Results};
use super::stage::Stage;
use super::workloads::{CRATE_BOARDS, on_emulator, on_responder};
use super::{bring_up, table_boards};
use crate::network::{Namespace, Network};
use crate::process::Child;

pub const REMOTE: &str = "from another host";
const BARE_TCP: &str = "a bare TCP round trip";

const WORD: Metric = on_responder("site: one word, p50", "µs");
pub const WORD_COST: Metric = on_responder("site: one word, against TCP and the queue together", "×");
pub const CRATE_RATE: Metric = on_responder("site: 256 boards", "packets/s");
pub const BLOCK_READ: Metric = on_responder("site: block read", "MB/s");
pub const CHIP: Metric = on_emulator("site: a clock chip on 12 boards, 2 ms away", "s");
const PLAN_TIME: Metric = on_emulator("site: a plan over 16 gateways and 4,096 boards", "s");
pub const TIME_GROWTH: Metric = on_emulator("site: its time, against one gateway's 256 boards", "×");
pub const MEMORY_GROWTH: Metric = on_emulator("site: its memory, against one gateway's 256 boards", "×");

pub const GATEWAYS: usize = 16;
const HUB: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 210, 0, 1), hubs::PORT.port());
const ONE_WAY_DELAY: Duration = Duration::from_millis(1);

pub fn measure(stage: &Stage, results: &mut Results) -> Result<()> {
    rates(stage, results)?;
    clock_chips(stage, results)?;
    Namespace::create()?.enter()?;
    let boards = if stage.is_quick { 4 } else { CRATE_BOARDS };
    let (one, all) = (plan_over(stage, 1, boards)?, plan_over(stage, GATEWAYS, boards)?);
    for (metric, value) in [(PLAN_TIME, all.0), (TIME_GROWTH, all.0 / one.0), (MEMORY_GROWTH, all.1 / one.1)] {
        results.record(metric, Contender::named(REMOTE), value);
    }
    Ok(())
}

/// Joins a new namespace to the calling thread's, which has [`HUB`].
fn control_room() -> Result<Namespace> {
    let (host, room) = (Namespace::current()?, Namespace::create()?);
    host.connect("site0", &room, "site1", 1, 1500)?;
    host.ip(&format!("address add {}/24 dev site0", HUB.ip()))?;
    room.ip("address add 10.210.0.2/24 dev site1")?;
    Ok(room)
}

fn rates(stage: &Stage, results: &mut Results) -> Result<()> {
    let network = Network::create(1, 1500)?;
    network.gateway.enter()?;
    let responder = Responder::load(&network)?;
    let _attached = responder.attach(&network)?;
    let room = control_room()?;
    let duration = Duration::from_millis(if stage.is_quick { 30 } else { 1000 });
    let bare = bare_round_trip(stage, &room, duration)?;
    results.record(WORD, Contender::named(BARE_TCP), bare);
    let _hub = stage.start_crateway(&format!("listen = '{HUB}'"))?;
    room.enter()?;
    let mut words = Vec::new();
    for (name, front) in [(QUEUE_XDP, Front::Queue(stage.socket(), None)), (REMOTE, Front::Remote(HUB))] {
        let driver = |boards, request| front.driver(addresses(responder::FIRST_BOARD, boards), request);
        let rate = |boards, request| {
            let mut driver = driver(boards, request)?;
            (0..boards).try_for_each(|slot| driver.round_trip(slot))?;
            load::saturate(driver.as_mut(), boards, |elapsed| elapsed >= duration)
        };
        let word = load::closed_loop(driver(1, Request::Word)?.as_mut(), 1, duration)?.micros_at(0.5);
        results.record(WORD, Contender::named(name), word);
        results.record(CRATE_RATE, Contender::named(name), rate(CRATE_BOARDS, Request::Word)?);
        results.record(BLOCK_READ, Contender::named(name), rate(1, Request::BlockRead)? * BLOCK_BYTES / 1e6);
        words.push(word);
    }
    results.record(WORD_COST, Contender::named(REMOTE), words[1] / (words[0] + bare));
    Ok(())
}

/// The median in µs, between two blocking sockets on the two cores.
fn bare_round_trip(stage: &Stage, room: &Namespace, duration: Duration) -> Result<f64> {
    let listener = TcpListener::bind((*HUB.ip(), 0))?;
    let mut near = room.run(|| Ok(TcpStream::connect(listener.local_addr()?)?))?;
    let (far, _) = listener.accept()?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    let echo = move || {
        let mut message = [0; 64];
        while (&far).read_exact(&mut message).and_then(|()| (&far).write_all(&message)).is_ok() {}
    };
    stage.cores.on(&[stage.cores.hub], || Ok(thread::spawn(echo)))?;
    let (mut latencies, began) = (Latencies::default(), Instant::now());
    while began.elapsed() < duration {
        let sent = Instant::now();
        near.write_all(&[0; 64]).and_then(|()| near.read_exact(&mut [0; 64]))?;
        latencies.record(sent.elapsed());
    }
    Ok(latencies.micros_at(0.5))
}

/// Passes the connections to [`HUB`] on to the hub on loopback, with each byte held back. Not every kernel has netem.
struct DelayLine(TcpListener);

impl DelayLine {
    fn start(stage: &Stage) -> Result<(DelayLine, SocketAddrV4)> {
        let listener = TcpListener::bind((*HUB.ip(), 0))?;
        let (address, incoming) = (SocketAddrV4::new(*HUB.ip(), listener.local_addr()?.port()), listener.try_clone()?);
        let serve = move || -> io::Result<()> {
            loop {
                let (near, far) = (incoming.accept()?.0, TcpStream::connect(hubs::PORT)?);
                delay(near.try_clone()?, far.try_clone()?).and(delay(far, near))?;
            }
        };
        stage.cores.on_both(|| Ok(thread::spawn(serve)))?;
        Ok((DelayLine(listener), address))
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.0, rustix::net::Shutdown::Both);
    }
}

fn delay(mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, held) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let _ = sender.send((Instant::now() + ONE_WAY_DELAY, buffer[..length].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, bytes) in held {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)?;
        }
        to.shutdown(Shutdown::Write)
    });
    Ok(())
}

fn clock_chips(stage: &Stage, results: &mut Results) -> Result<()> {
    const BOARDS: usize = 12;
    bring_up::write_files(stage)?;
    let contenders = [QUEUE_XDP, REMOTE, CONTROLHUB];
    for name in contenders.into_iter().take(if stage.controlhub.is_some() && stage.python.is_some() { 3 } else { 2 }) {
        let seconds = bring_up::time_on_fresh_boards(stage, BOARDS, || {
            let room = control_room()?;
            let _hub = if name == CONTROLHUB {
                stage.start_controlhub(Some(RAISED_TIMEOUT))
            } else {
                stage.start_crateway("")
            }?;
            let (_line, hub) = DelayLine::start(stage)?;
            room.enter()?;
            let mut command = stage.command("configure clock.toml")?;
            if name == REMOTE {
                table_boards::write_connections(stage, "chips.xml", BOARDS, &format!("?via={hub}"))?;
            } else if name == CONTROLHUB
                && let Some(script) = stage.uhal_script_through(hub, include_str!("uhal_i2c.py"), BOARDS)?
            {
                command = script;
                // They mostly wait, so each board gets a process.
                command.env("PROCESSES", BOARDS.to_string());
            }
            stage.cores.seconds_of(&mut command)
        })?;
        results.record(CHIP, Contender::named(name), seconds);
    }
    Ok(())
}

/// The seconds and the client's peak memory. Gateways and boards are on loopback, in the thread's own namespace.
fn plan_over(stage: &Stage, gateways: usize, boards_of_each: usize) -> Result<(f64, f64)> {
    let first = SocketAddrV4::new(Ipv4Addr::new(127, 1, 0, 1), 50001);
    let _rack = RunningRack::on_sockets(Rack::ipbus2(first, gateways * boards_of_each, Build::with_ram(1)))?;
    let (mut daemons, mut entries) = (Vec::new(), String::new());
    let mut boards = addresses(first, gateways * boards_of_each).enumerate();
    // One thread emulates all boards, and shares two cores with all gateways.
    fs::write(stage.folder.join("patient.toml"), "idle = 'sleep'\n[[board]]\nmatch = '*'\ntimeout = '30s'")?;
    for gateway in 0..gateways {
        let hub = format!("127.0.0.1:{}", 11_000 + gateway);
        let mut serve = hubs::crateway()?;
        serve
            .current_dir(&stage.folder)
            .args(["serve", "--config", "patient.toml", "--listen", &hub, "--socket"])
            .stderr(Stdio::null());
        daemons
            .push(stage.cores.on_both(|| Child::spawn_ready(serve.arg(stage.folder.join(format!("{gateway}.sock")))))?);
        for (index, board) in boards.by_ref().take(boards_of_each) {
            let uri = format!("ipbusudp-2.0://{board}?via={hub}");
            entries += &format!("<connection id='b{index}' uri='{uri}' address_table='file://site-table.xml'/>\n");
        }
    }
    let steps: String =
        (0..50).map(|at| format!("{{ write = 'ram[{at}]', value = {at}, verify = true }},\n")).collect();
    fs::write(
        stage.folder.join("site.toml"),
        format!("connections = 'site.xml'\n[[stage]]\nboards = '*'\nsteps = [{steps}]"),
    )?;
    fs::write(stage.folder.join("site-table.xml"), "<node><node id='ram' address='0' mode='block' size='64'/></node>")?;
    fs::write(stage.folder.join("site.xml"), format!("<connections>\n{entries}</connections>"))?;
    let mut command = hubs::crateway()?;
    command.current_dir(&stage.folder).args(["configure", "site.toml"]).stdout(Stdio::null());
    let seconds = stage.cores.seconds_of(&mut command)?;
    // In a run of its own, since watching its memory takes a third of a core.
    let mut client = stage.cores.on_both(|| Child::spawn(&mut command))?;
    let memory = client.peak_memory_bytes()?;
    ensure!(client.wait(Duration::from_secs(1))?.success(), "the plan has failed");
    Ok((seconds, memory as f64))
}

//! Starting the contenders' processes.

use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crateway_proto::controlhub::wire::DEFAULT_PORT;
use rustix::thread::CpuSet;

use crate::network::GATEWAY_INTERFACE;
use crate::process::Child;

pub const PORT: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, DEFAULT_PORT);
/// For lossless workloads in which the default of 20 ms made ControlHub resend.
pub const RAISED_TIMEOUT: Duration = Duration::from_millis(500);
const RUN_TIMEOUT: Duration = Duration::from_secs(600);

/// Which processors the hub and its client are pinned to.
#[derive(Clone, Copy, Debug)]
pub struct Cores {
    pub client: usize,
    pub hub: usize,
}

impl Cores {
    pub fn choose() -> Result<Cores> {
        match core_affinity::get_core_ids().unwrap_or_default()[..] {
            [.., client, hub] => Ok(Cores { client: client.id, hub: hub.id }),
            _ => anyhow::bail!("the benchmark needs two cores"),
        }
    }

    /// Runs `act` on these cores, so that what it starts inherits them, and returns to the client's.
    pub fn on<R>(self, cores: &[usize], act: impl FnOnce() -> Result<R>) -> Result<R> {
        pin(cores)?;
        let result = act();
        pin(&[self.client]).and(result)
    }

    pub fn on_both<R>(self, act: impl FnOnce() -> Result<R>) -> Result<R> {
        self.on(&[self.client, self.hub], act)
    }

    /// Runs a command on both, and times it from its start to its end.
    pub fn seconds_of(self, command: &mut Command) -> Result<f64> {
        let began = Instant::now();
        let mut child = self.on_both(|| Child::spawn(command))?;
        ensure!(child.wait(RUN_TIMEOUT)?.success(), "{command:?} failed");
        Ok(began.elapsed().as_secs_f64())
    }
}

pub fn pin(cores: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    for &core in cores {
        set.set(core);
    }
    Ok(rustix::thread::sched_setaffinity(None, &set)?)
}

/// The `crateway` that was built beside this program.
pub fn crateway() -> Result<Command> {
    let program = std::env::current_exe()?.with_file_name("crateway");
    ensure!(program.exists(), "{} is missing; run `make build`", program.display());
    Ok(Command::new(program))
}

/// The last contender's descendants may take a moment to die.
pub fn wait_for_free_port() -> Result<()> {
    let began = Instant::now();
    while TcpStream::connect(PORT).is_ok() {
        ensure!(began.elapsed() < Duration::from_secs(10), "the last hub is still listening");
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

/// Returns the process and the link that it obtained.
pub fn start_crateway(cores: Cores, socket: &Path, flags: &str) -> Result<(Child, String)> {
    start_gateway(crateway()?, cores, socket, flags)
}

/// The same for any build of `crateway`.
pub fn start_gateway(mut command: Command, cores: Cores, socket: &Path, flags: &str) -> Result<(Child, String)> {
    wait_for_free_port()?;
    command.args(["serve", "--interface", GATEWAY_INTERFACE, "--cpus", &cores.hub.to_string()]);
    command.args(flags.split_whitespace()).arg("--socket").arg(socket).stderr(Stdio::null());
    let (child, ready) = cores.on_both(|| Child::spawn_ready(&mut command))?;
    Ok((child, ready.split(' ').find_map(|field| field.strip_prefix("link=")).context("no link is named")?.to_owned()))
}

/// Settings for Erlang's virtual machine. Each figure is taken from whichever gives the best.
#[derive(Clone, Copy)]
pub struct Tuning {
    pub name: &'static str,
    flags: &'static str,
    on_both_cores: bool,
}

pub const TUNINGS: [Tuning; 3] = [
    Tuning { name: "stock", flags: "", on_both_cores: true },
    Tuning { name: "one core, spinning", flags: "+S 1:1 +sbt u +sbwt very_long +swt low", on_both_cores: false },
    Tuning {
        name: "one core, sleeping",
        flags: "+S 1:1 +sbt u +sbwt none +sbwtdcpu none +sbwtdio none",
        on_both_cores: false,
    },
];

/// `timeout` replaces its stock `device_response_timeout`.
pub fn start_controlhub(cores: Cores, command: &str, tuning: Tuning, timeout: Option<Duration>) -> Result<Child> {
    let timeout = timeout.map(|timeout| format!(" -controlhub device_response_timeout {}", timeout.as_millis()));
    // Bash replaces itself with the command, which then dies with us even if we are killed.
    let mut shell = Command::new("bash");
    // Erlang puts these after the command's own flags, so they win.
    shell.args(["-c", command]).env("ERL_ZFLAGS", tuning.flags.to_owned() + &timeout.unwrap_or_default());
    shell.stdin(Stdio::null()).stdout(Stdio::null());
    wait_for_free_port()?;
    let both = [cores.hub, cores.client];
    let mut child = cores.on(&both[..1 + usize::from(tuning.on_both_cores)], || Child::spawn(&mut shell))?;
    wait_for_port(&mut child, PORT)?;
    Ok(child)
}

pub fn wait_for_port(server: &mut Child, address: SocketAddrV4) -> Result<TcpStream> {
    let began = Instant::now();
    loop {
        if let Ok(stream) = TcpStream::connect(address) {
            return Ok(stream);
        }
        ensure!(server.process.try_wait()?.is_none(), "its command ended; it must work, and stay in the foreground");
        ensure!(began.elapsed() < Duration::from_secs(30), "it does not listen on {address}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

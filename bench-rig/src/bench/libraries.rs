//! The same blocking calls from Rust, C and Python, and from Python uHAL.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crateway::{Board, Gateway, Outcome};
use zerocopy::IntoBytes;

use super::driver::BLOCK_BYTES;
use super::hubs;
use super::load::Latencies;
use super::responder::{FIRST_BOARD, word_at};
use super::results::{Metric, Spread};
use super::workloads::Figures;
use crateway_emulator::bus::map;

pub const RUST: &str = "Rust";
pub const C: &str = "C";
pub const PYTHON: &str = "Python";
pub const UHAL_SHIM: &str = "Python uHAL on the queue";
pub const UHAL_PORT: &str = "Python uHAL on the port";
pub const CALL: Metric =
    Metric { boards: "XDP responder, from each language", name: "one read call, p50", unit: "µs" };
pub const READ_CALL: Metric = Metric { name: "read_block calls", unit: "MB/s", ..CALL };
pub const WRITE_CALL: Metric = Metric { name: "write_block calls", unit: "MB/s", ..CALL };
/// The languages take turns so many times in a round, since they differ by less than the machine drifts.
const TURNS: usize = 5;

/// The programs that measure the C and Python libraries.
pub struct Libraries {
    folder: PathBuf,
    words: Vec<u32>,
    duration: Duration,
}

impl Libraries {
    pub fn new(folder: &Path, duration: Duration) -> Result<Libraries> {
        let words: Vec<_> =
            (map::RAM..map::RAM + map::RAM_WORDS).map(|address| word_at(FIRST_BOARD, address)).collect();
        fs::write(folder.join("expected.bin"), words.as_bytes())?;
        fs::write(folder.join("library.py"), include_str!("library.py"))?;
        Ok(Libraries { folder: folder.to_owned(), words, duration })
    }

    fn figures(&self, command: &mut Command) -> Result<Figures> {
        let output = command
            .arg(self.duration.as_secs_f64().to_string())
            .current_dir(&self.folder)
            .env("TMPDIR", &self.folder)
            .output()?;
        ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
        let values = String::from_utf8(output.stdout)?.lines().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
        Ok([CALL, READ_CALL, WRITE_CALL].into_iter().zip(values).collect())
    }

    /// False unless the shared library lies beside this program, as `make build` leaves it.
    fn compile(&self) -> Result<bool> {
        let library = std::env::current_exe()?.with_file_name("libcrateway_c.so");
        if !library.exists() {
            return Ok(false);
        }
        fs::copy(library, self.folder.join("libcrateway.so.0"))?;
        fs::write(self.folder.join("crateway.h"), include_str!("../../../gateway/c/include/crateway.h"))?;
        fs::write(self.folder.join("word.c"), include_str!("word.c"))?;
        let arguments = "-O2 -I. word.c libcrateway.so.0 -Wl,-rpath,$ORIGIN -o word";
        ensure!(
            Command::new("cc").args(arguments.split(' ')).current_dir(&self.folder).status()?.success(),
            "cannot compile the C client"
        );
        Ok(true)
    }

    fn rust(&self, socket: &Path, uri: &str) -> Result<Figures> {
        let mut gateway = Gateway::connect_to(socket)?;
        let board = Board::new(uri)?;
        let ram = u64::from(map::RAM);
        let rate = |latencies: Latencies| 1e3 * BLOCK_BYTES / latencies.0.mean();
        let word = self.times_of(|| gateway.read(&board, ram), |word| word == self.words[0])?;
        let read = self.times_of(|| gateway.read_block(&board, ram, self.words.len()), |words| words == self.words)?;
        let write = self.times_of(|| gateway.write_block(&board, ram, &self.words), Outcome::is_success)?;
        Ok(vec![(CALL, word.micros_at(0.5)), (READ_CALL, rate(read)), (WRITE_CALL, rate(write))])
    }

    /// Each result is checked outside the time, as in `library.py`.
    fn times_of<T>(
        &self,
        mut call: impl FnMut() -> Result<T, crateway::Error>,
        is_right: impl Fn(T) -> bool,
    ) -> Result<Latencies> {
        let mut latencies = Latencies::default();
        let end = Instant::now() + self.duration;
        while let began = Instant::now()
            && began < end
        {
            let result = call()?;
            latencies.record(began.elapsed());
            ensure!(is_right(result), "wrong data");
        }
        Ok(latencies)
    }

    pub fn through_crateway(&self, socket: &Path, python: Option<&Path>) -> Result<Vec<(&'static str, Figures)>> {
        let uri = format!("ipbusudp-2.0://{FIRST_BOARD}");
        let has_c = self.compile()?;
        let mut turns = [const { Vec::new() }; 5];
        let run = |program: &Path, arguments: &[&str]| {
            self.figures(Command::new(program).args(arguments).env("CRATEWAY_SOCKET", socket))
        };
        for _ in 0..TURNS {
            turns[0].extend(self.rust(socket, &uri)?);
            if has_c {
                turns[1].extend(run(
                    &self.folder.join("word"),
                    &[&uri, &map::RAM.to_string(), &self.words[0].to_string()],
                )?);
            }
            if let Some(python) = python {
                turns[2].extend(run(python, &["library.py", &uri])?);
                turns[3].extend(self.through_shim(socket, python)?);
                turns[4].extend(self.through_uhal(python)?);
            }
        }
        let medians = |figures: Figures| {
            let values =
                |metric| figures.iter().filter(|figure| figure.0 == metric).map(|figure| figure.1).collect::<Vec<_>>();
            [CALL, READ_CALL, WRITE_CALL]
                .into_iter()
                .filter_map(|metric| Some((metric, Spread::of(&values(metric))?.median)))
                .collect()
        };
        Ok([RUST, C, PYTHON, UHAL_SHIM, UHAL_PORT].into_iter().zip(turns.map(medians)).collect())
    }

    fn uhal_arguments() -> [String; 2] {
        ["library.py".to_owned(), format!("chtcp-2.0://{}?target={FIRST_BOARD}", hubs::PORT)]
    }

    /// Over TCP, to whichever hub is running.
    pub fn through_uhal(&self, python: &Path) -> Result<Figures> {
        self.figures(Command::new(python).args(Self::uhal_arguments()))
    }

    fn through_shim(&self, socket: &Path, python: &Path) -> Result<Figures> {
        let mut command = hubs::crateway()?;
        command.env("CRATEWAY_SOCKET", socket).env("CRATEWAY_UHAL", "require");
        self.figures(command.args(["uhal", "--"]).arg(python).args(Self::uhal_arguments()))
    }
}

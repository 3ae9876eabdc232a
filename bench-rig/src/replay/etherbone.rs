//! Recordings of EtherBone slaves over UDP. The file's client transcripts are for the fronts' tests.

use anyhow::{Result, bail, ensure};
use crateway_proto::time::Time;
use serde::Deserialize;

use super::{Verdict, unhex};
use crateway_emulator::datagram::Responder;
use crateway_emulator::etherbone::{Build, Slave};
use crateway_emulator::liteeth::LiteEth;
use crateway_emulator::wishbone::Wishbone;

#[derive(Deserialize)]
struct Recording {
    cases: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    id: String,
    kind: String,
    peer: String,
    transport: String,
    #[serde(default)]
    peer_options: String,
    steps: Vec<Step>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Step {
    send: String,
    replies: Vec<String>,
    bus: Option<Vec<String>>,
}

pub fn replay(document: serde_json::Value) -> Result<Vec<Verdict>> {
    let Recording { cases } = serde_json::from_value(document)?;
    let cases = cases.iter().filter(|case| case.transport == "udp" && case.kind != "transcript");
    Ok(cases.map(|case| Verdict { name: case.id.clone(), result: Some(run(case)) }).collect())
}

fn run(case: &Case) -> Result<()> {
    match case.peer.as_str() {
        "liteeth" => compare(case, LiteEth::new(Default::default()), |peer| &mut peer.wishbone),
        "hardware-slave" => {
            compare(case, Slave::new(Build { is_hardware: true, ..Build::default() }), |peer| &mut peer.wishbone)
        }
        "software-slave" => compare(case, Slave::new(software_build(&case.peer_options)), |peer| &mut peer.wishbone),
        other => bail!("no emulator stands for {other:?}"),
    }
}

/// From `eb-snoop`'s flags.
fn software_build(options: &str) -> Build {
    let words: Vec<_> = options.split_whitespace().collect();
    let mask = |flag: &str| {
        let list = words.iter().position(|word| *word == flag).and_then(|at| words.get(at + 1));
        list.map_or(0xf, |list| {
            list.split([',', '/']).filter_map(|bits| bits.parse::<u8>().ok()).fold(0, |mask, bits| mask | (bits / 8))
        })
    };
    Build { is_hardware: false, widths: mask("-a") << 4 | mask("-d"), is_little_endian: words.contains(&"-l") }
}

fn compare<R: Responder>(case: &Case, mut peer: R, wishbone: fn(&mut R) -> &mut Wishbone) -> Result<()> {
    for (number, step) in (1..).zip(&case.steps) {
        wishbone(&mut peer).trace = Some(Vec::new());
        let replies: Vec<_> = peer.respond(Time::ZERO, &unhex(&step.send)?).into_iter().map(hex::encode).collect();
        ensure!(replies == step.replies, "step {number}: it replied {replies:?}, and {:?} was recorded", step.replies);
        // The cycle line is not modelled.
        let seen = wishbone(&mut peer).trace.take().unwrap_or_default();
        let is_same =
            step.bus.as_ref().is_none_or(|recorded| recorded.iter().filter(|entry| *entry != "end").eq(&seen));
        ensure!(is_same, "step {number}: the bus saw {seen:?}, and {:?} was recorded", step.bus);
    }
    Ok(())
}

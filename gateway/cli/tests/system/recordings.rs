//! Exchanges recorded from the real ControlHub and the real firmware.

use std::collections::HashMap;
use std::fs;

use crateway_emulator::ipbus1::Ipbus1;
use crateway_emulator::ipbus2::Build;
use crateway_emulator::rack::Direction::{FromBoard, ToBoard};
use crateway_emulator::rack::Rack;
use serde_json::Value;

use crate::setup::*;

#[test]
fn the_emulators_match_their_recordings() {
    for (file, count) in [("ipbus-firmware.json", 49), ("e2bus.json", 34), ("etherbone.json", 64)] {
        let verdicts = crateway_rig::replay::replay(&in_repository("vectors").join(file)).unwrap();
        let results: Vec<_> =
            verdicts.into_iter().filter_map(|verdict| Some((verdict.name, verdict.result?))).collect();
        assert_eq!(results.len(), count);
        for (name, result) in results {
            assert!(result.is_ok(), "{file}, {name}: {:#}", result.unwrap_err());
        }
    }
}

#[test]
fn replay_notices_a_difference() {
    let folder = tempfile::tempdir().unwrap();
    let recording = fs::read_to_string(in_repository("vectors/ipbus-firmware.json")).unwrap();
    fs::write(folder.path().join("changed.json"), recording.replace("1badcafe", "1badcaff")).unwrap();
    let verdicts = crateway_rig::replay::replay(&folder.path().join("changed.json")).unwrap();
    let failed: Vec<_> = verdicts
        .iter()
        .filter(|verdict| matches!(verdict.result, Some(Err(_))))
        .map(|verdict| verdict.name.as_str())
        .collect();
    assert_eq!(failed, ["rmw-errors"]);
}

/// Loses the control packets with these numbers, counted from 0 in each direction. Our own empty
/// read on id 1 is not counted.
fn lose(setup: &Setup, requests: &'static [usize], replies: &'static [usize]) {
    let mut seen = [0, 0];
    setup.drop_when(move |direction, payload| {
        let (side, lost) = if direction == ToBoard { (0, requests) } else { (1, replies) };
        let counts = is_control(payload) && payload[1..3] != [1, 0];
        seen[side] += usize::from(counts);
        counts && lost.contains(&(seen[side] - 1))
    });
}

/// Makes the board behave as it did in the recording, before the client's request number `request`.
fn stage(setup: &Setup, case: &str, request: usize) {
    match (case, request) {
        ("recover_lost_request", 0) => lose(setup, &[0], &[]),
        ("recover_lost_reply", 0) => lose(setup, &[], &[0]),
        ("recover_reply_then_request_lost", 0) => lose(setup, &[1], &[0]),
        ("code1_v2", 0) => setup.drop_when(|direction, payload| direction == ToBoard && is_control(payload)),
        ("code1_v13", 0) => setup.drop_when(|direction, payload| direction == ToBoard && payload[4] != 0xf8),
        ("code3_v2" | "code3_v13", 0) | ("code3_three_packets", 1) => setup.drop_when(|_, _| true),
        ("code4_write_took_effect", 0) => {
            setup.drop_when(|direction, payload| direction == FromBoard && is_control(payload))
        }
        _ => {}
    }
}

/// A reset before the request would be found by the check after idleness, and cost no job.
fn reset_in_flight(setup: &Setup, send: impl FnOnce()) {
    let (seen, requests) = std::sync::mpsc::channel();
    setup.drop_when(move |direction, payload| direction == ToBoard && is_control(payload) && seen.send(()).is_ok());
    send();
    requests.recv_timeout(std::time::Duration::from_secs(20)).unwrap();
    setup.rack.with(|rack| {
        rack.reset(0);
        rack.set_tamper(None);
    });
}

fn replay_case(case: &Value) {
    let name = case["name"].as_str().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let allow_list = folder.path().join("allowed");
    fs::write(&allow_list, "127.0.0.1:50201\n127.0.0.1:50202\n").unwrap();
    let config = if name == "code7" { format!("allow_list = {allow_list:?}") } else { String::new() };
    let setup = Options { build: Build { buffers: 5, ..Build::default() }, config, ..Link::Loopback.options() };
    let setup = if name.contains("v13") && name != "code6_v13_to_v2" {
        setup.start_with(|first| Rack::default().with_datagrams(first, 1, Ipbus1::like_uhals_dummy))
    } else {
        setup.start()
    };
    let mut connections = HashMap::new();
    let mut recorded_boards = Vec::new();
    let mut requests = 0;
    for event in case["events"].as_array().unwrap().iter().filter(|event| event.get("conn").is_some()) {
        let mut hex = event["hex"].as_str().unwrap().to_owned();
        let recorded = hex[hex.find("7f000001").unwrap()..][..12].to_owned();
        if !recorded_boards.contains(&recorded) {
            recorded_boards.push(recorded.clone());
        }
        let ours = setup.address(recorded_boards.iter().position(|board| *board == recorded).unwrap());
        hex = hex.replace(&recorded, &format!("{:08x}{:04x}", ours.ip().to_bits(), ours.port()));
        let connection = connections.entry(event["conn"].to_string()).or_insert_with(|| setup.hub());
        if event["dir"] == "client>hub" {
            stage(&setup, name, requests);
            requests += 1;
            let send = || connection.send(&hex::decode(hex).unwrap()).unwrap();
            if (name, requests) == ("code4_board_reset", 3) {
                reset_in_flight(&setup, send)
            } else {
                send()
            }
            continue;
        }
        let reply = hex::encode(connection.receive_bytes().unwrap());
        assert_eq!(reply, hex, "{name}");
    }
    match name {
        "code4_write_took_effect" => assert_eq!(setup.peek(0, 1), 0xdead_beef),
        "recover_reply_then_request_lost" => assert_eq!(setup.peek(0, 5), 3),
        _ => {}
    }
}

#[test]
fn clients_get_the_bytes_that_controlhub_gave() {
    let document: Value = serde_json::from_slice(&fs::read(in_repository("vectors/controlhub.json")).unwrap()).unwrap();
    let is_wanted = |case: &&Value| case["status"] == "required";
    let cases: Vec<_> = document["cases"].as_array().unwrap().iter().filter(is_wanted).collect();
    assert_eq!(cases.len(), 22);
    cases.into_iter().for_each(replay_case);
}

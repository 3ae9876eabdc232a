//! Processes that die, stop or run out. The others carry on, and nothing leaks.

use std::time::Duration;

use crateway::{Change, Gateway, Job, Outcome};
use crateway_emulator::bus::map;
use crateway_emulator::rack::Faults;
use crateway_queue::ClientLane;
use crateway_queue::handshake::Attachment;
use crateway_queue::layout::{COMPLETIONS, DATA, SUBMISSIONS};
use crateway_rig::hub_client::packet;
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use crate::setup::*;

/// The daemon's descriptors and shared mappings.
fn holdings(setup: &Setup) -> (usize, usize) {
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", setup.daemon.child.id())).unwrap();
    (setup.daemon.child.open_descriptors(), maps.matches("crateway-lane").count())
}

fn count_up(setup: &Setup, gateway: &mut Gateway, from: u32, times: u32) {
    for count in from..from + times {
        assert_eq!(gateway.modify(&setup.board(0), 7, Change::Add(1)).unwrap(), Some(count));
    }
}

#[test]
fn a_client_that_is_stopped_or_killed_in_mid_job_harms_nobody() {
    for link in links() {
        let setup = Options { faults: Faults::loss(0.01), workers: 2, ..link.options() }.start();
        let mut bystander = setup.client();
        count_up(&setup, &mut bystander, 0, 1);
        let before = holdings(&setup);
        setup.write_file("lut.bin", vec![1; 4 * map::RAM_WORDS as usize]);
        let steps = format!("{{ load = {}, file = 'lut.bin' }}, {{ write = 1, value = 'round' }}", map::RAM);
        setup.write_file(
            "plan.toml",
            format!(
                "[[stage]]\nboards = '{}'\nsteps = [{{ for = 'round', in = '1..10000', steps = [{steps}] }}]",
                setup.uri(0)
            ),
        );
        for round in 0..6 {
            setup.poke(0, 1, 0);
            let victim = setup.spawn("victim", &mut setup.command("configure plan.toml"));
            eventually("it is under way", || setup.peek(0, 1) > 0);
            victim.signal(if round % 2 == 0 { Signal::STOP } else { Signal::KILL });
            count_up(&setup, &mut bystander, 1 + 200 * round, 200);
            drop(victim);
            eventually("all is given back", || holdings(&setup) == before);
        }
        assert_eq!(setup.daemon.status().boards[0].open_jobs, 0);
    }
}

#[test]
fn a_client_that_scribbles_over_its_memory_harms_only_itself() {
    let mut setup = Link::Loopback.start();
    // Random jobs must reach nothing else.
    setup.write_file("boards.txt", format!("{}\n{}", setup.address(0), setup.address(1)));
    setup.reconfigure("allow_list = 'boards.txt'");
    let mut bystander = setup.client();
    let mut random = fastrand::Rng::with_seed(1);
    count_up(&setup, &mut bystander, 0, 1);
    let before = holdings(&setup);
    for round in 0..100 {
        let handles = Attachment::request(&setup.daemon.socket()).unwrap().lanes.remove(0);
        let memory = handles.memory.try_clone().unwrap();
        let mut lane = ClientLane::open(handles).unwrap();

        assert!(rustix::fs::ftruncate(&memory, 0).is_err());
        for _ in 0..30 {
            crateway_rig::fuzz::submit_read(&mut lane, setup.address(1));
            for _ in 0..20 {
                // Beyond the eighth word of a submission lies its target, which could become the bystander's.
                let word = [
                    random.u32(..256),
                    SUBMISSIONS.short as u32 + 16 * random.u32(..16) + random.u32(..7),
                    SUBMISSIONS.long as u32 + 16 * random.u32(..24) + random.u32(..7),
                    COMPLETIONS.short as u32 + random.u32(..256),
                    COMPLETIONS.long as u32 + random.u32(..400),
                    DATA as u32 + random.u32(..16),
                ][random.usize(..6)];
                let value = [random.u32(..), random.u32(..40), u32::MAX][random.usize(..3)];
                rustix::io::pwrite(&memory, &value.to_le_bytes(), 4 * u64::from(word)).unwrap();
            }
            lane.ping();
        }
        count_up(&setup, &mut bystander, 1 + round, 1);
    }
    eventually("all is given back", || holdings(&setup) == before);
    assert!(setup.daemon.status().drops[named("malformed_request")] > 0 && setup.counter("packets") > 110);
}

#[test]
fn a_gateway_that_is_killed_under_load_has_told_no_lie() {
    for link in links() {
        let mut setup = Options { faults: Faults::loss(0.01), boards: 4, workers: 2, ..link.options() }.start();
        setup.rack.with(|rack| (0..4).for_each(|board| rack.bus(board).log = Some(Vec::new())));
        let mut gateway = setup.client();
        let mut outcomes = Vec::new();
        for round in 0..10 {
            let first = outcomes.len();
            for value in first..first + 2000 {
                let mut job = Job::new(&setup.board(value % 4));
                job.write(1, value as u32).unwrap();
                assert_eq!(u64::from(gateway.submit(&job).unwrap()), value as u64);
            }
            outcomes.resize(first + 2000, None);
            for (count, report) in std::iter::from_fn(|| gateway.wait(None)).enumerate() {
                if count == 10 * round {
                    setup.daemon.child.signal(Signal::KILL);
                }
                assert_eq!(outcomes[u64::from(report.ticket()) as usize].replace(report.outcome()), None);
            }
            setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
            setup.daemon.restart(&setup.options);
            gateway.reconnect().unwrap();
        }
        let mut runs = vec![0; outcomes.len()];
        for log in setup.rack.with(|rack| [0, 1, 2, 3].map(|board| rack.bus(board).log.take().unwrap())) {
            assert!(log.is_sorted_by_key(|cycle| cycle.data));
            log.iter().for_each(|cycle| runs[cycle.data as usize] += 1);
        }
        for (outcome, runs) in outcomes.iter().zip(runs) {
            assert!(
                matches!(
                    (outcome.unwrap(), runs),
                    (Outcome::Done, 1) | (Outcome::NotRun, 0) | (Outcome::Unknown, 0 | 1)
                ),
                "{outcome:?}, and ran {runs} times"
            );
        }
        assert!(outcomes.contains(&Some(Outcome::Unknown)) && outcomes.contains(&Some(Outcome::Done)));
    }
}

#[test]
fn without_descriptors_old_clients_carry_on_and_new_ones_are_served_later() {
    let setup = Link::Loopback.start();
    let mut gateway = setup.client();
    let mut hub = setup.hub();
    let mut read = || assert_eq!(hub.exchange(setup.address(1), &packet::read(0, 1)).unwrap().code, 0);
    read();
    let before = holdings(&setup);
    let limit = Some(before.0 as u64 + 20);
    prlimit(
        Some(Pid::from_child(&setup.daemon.child.process)),
        Resource::Nofile,
        Rlimit { current: limit, maximum: limit },
    )
    .unwrap();

    let clients: Vec<_> = (0..100).map_while(|_| Gateway::connect_to(setup.daemon.socket()).ok()).collect();
    assert!(clients.len() <= 20);
    let crowd: Vec<_> = (0..100).map(|_| setup.hub()).collect();
    setup.expect_log("no descriptors are left");
    // Its board is new, so even a route must be found.
    count_up(&setup, &mut gateway, 0, 100);
    read();
    drop((clients, crowd));
    assert_eq!(setup.hub().exchange(setup.address(0), &packet::read(7, 1)).unwrap().data().unwrap(), [100]);
    eventually("all is given back", || holdings(&setup) == before);
    count_up(&setup, &mut setup.client(), 100, 1);
}

#[test]
fn an_idle_clients_first_write_after_a_restart_runs_once() {
    for (signal, idle) in [(Signal::TERM, "adaptive"), (Signal::KILL, "adaptive"), (Signal::KILL, "spin")] {
        let mut setup = Options { config: format!("idle = '{idle}'"), ..Link::Loopback.options() }.start();
        let mut gateway = setup.client();
        gateway.write(&setup.board(0), 1, 1).unwrap();

        setup.daemon.child.signal(signal);
        setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
        setup.daemon.restart(&setup.options);
        assert_eq!(gateway.modify(&setup.board(0), 1, crateway::Change::Add(1)).unwrap(), Some(1));
        assert_eq!(setup.peek(0, 1), 2);
    }
}

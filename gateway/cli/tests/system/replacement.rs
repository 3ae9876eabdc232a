//! `serve --replace`, and what clients do after a crash.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crateway::{Board, Change, Condition, Gateway, Job, Outcome, Register};
use crateway_emulator::bus::map;
use crateway_emulator::rack::Faults;
use crateway_rig::hub_client::packet;
use crateway_rig::network::GATEWAY_INTERFACE;
use crateway_rig::process::Child;
use rustix::process::Signal;
use zerocopy::IntoBytes;

use crate::plans::{plan, write_connections};
use crate::setup::*;
use crate::uhal_shim::{Way, case};

/// Each job counts, and writes and reads a block that takes many packets.
fn count_until(is_over: &AtomicBool, mut gateway: Gateway, board: &Board) -> u32 {
    let ram = Register::from(map::RAM as u64);
    let mut count = 0;
    while !is_over.load(Ordering::Relaxed) {
        let mut expected = Vec::new();
        for _ in 0..4 {
            let words = pattern(3000, count);
            let mut job = Job::new(board);
            let sum = job.modify(1, Change::Add(1)).unwrap();
            let block = job.write_block(ram, &words).and_then(|_| job.read_block(ram, words.len())).unwrap();
            gateway.submit(&job).unwrap();
            expected.push((sum, count, block, words.clone()));
            count += 1;
        }
        for (sum, count, block, words) in expected {
            let report = gateway.wait(None).unwrap().into_result().unwrap();
            assert!(report.value(sum) == Some(count) && report.words(block) == words);
        }
    }
    count
}

/// Sets the flag when the test ends, in whatever way.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn no_client_notices_a_replacement() {
    for link in links() {
        let mut setup =
            Options { faults: Faults::loss(0.01), boards: 4, workers: 2, queues: 2, ..link.options() }.start();
        setup.poke(3, 0, 1000);
        let arguments = format!("read {} {} --fifo --output data --level 0 --follow", setup.uri(3), map::COUNTER);
        let mut reader = setup.spawn("reader", &mut setup.command(&arguments));
        let filter = |setup: &Setup| {
            setup
                .network
                .as_ref()
                .map(|it| it.gateway.tool("ip", &format!("-d -s -s link show {GATEWAY_INTERFACE}")).unwrap())
        };
        let is_over = AtomicBool::new(false);
        let clients = [(setup.client(), setup.board(0)), (from_afar(), setup.far_board(1))];
        let (mut hub, address) = (setup.hub(), setup.address(2));
        let counts = std::thread::scope(|scope| {
            let (is_over, ending) = (&is_over, Ending(&is_over));
            let [local, remote] =
                clients.map(|(gateway, board)| scope.spawn(move || count_until(is_over, gateway, &board)));
            let packets = scope.spawn(move || {
                let counts = (0..).take_while(|_| !is_over.load(Ordering::Relaxed));
                counts
                    .inspect(|&count| {
                        assert_eq!(hub.exchange(address, &packet::add(1, 1)).unwrap().data(), Some(vec![count]))
                    })
                    .count() as u32
            });
            for _ in 0..6 {
                let progress =
                    |setup: &Setup| [setup.peek(0, 1), setup.peek(1, 1), setup.peek(2, 1), setup.peek(3, map::COUNTER)];
                let before = progress(&setup);
                eventually("all go on", || progress(&setup).iter().zip(before).all(|(&now, before)| now > before + 4));
                setup.daemon.replace(&setup.options);
                assert!(filter(&setup).is_none_or(|state| state.contains("prog/xdp")));
            }
            drop(ending);
            [local, remote, packets].map(|thread| thread.join().unwrap())
        });
        assert_eq!(counts, [0, 1, 2].map(|board| setup.peek(board, 1)));
        reader.signal(Signal::INT);
        assert!(reader.wait(Duration::from_secs(20)).unwrap().success(), "{}", setup.read_file("reader.err"));
        let taken: Vec<_> = (0..setup.peek(3, map::COUNTER)).collect();
        assert!(std::fs::read(setup.path("data")).unwrap() == taken.as_bytes());
    }
}

#[test]
fn real_uhal_notices_no_replacement_over_tcp_or_on_the_job_queue() {
    for way in [Way::Tcp, Way::Preloaded] {
        let mut setup = links()[0].start();
        let Some(mut command) = case(&setup, way, "until_told") else { return };
        let mut uhal = setup.spawn("uhal", command.stdin(Stdio::piped()));
        for _ in 0..5 {
            let before = setup.peek(0, 0x20);
            eventually("it goes on", || setup.peek(0, 0x20) > before + 5 || !setup.read_file("uhal.err").is_empty());
            setup.daemon.replace(&setup.options);
        }
        drop(uhal.process.stdin.take());
        assert!(uhal.wait(Duration::from_secs(20)).unwrap().success(), "{}", setup.read_file("uhal.err"));
        assert_eq!(setup.read_file("uhal.out").trim(), setup.peek(0, 0x20).to_string());
    }
}

#[test]
fn a_plan_goes_on_in_the_middle_of_a_wait() {
    let mut setup = Link::Loopback.start();
    write_connections(&setup, [setup.uri(0)].into_iter());
    setup.write_file("plan.toml", plan("{ read = 'io.counter' }, { wait = 'scratch[1]', equals = 1, timeout = '60s' }, { write = 'scratch[2]', value = 1 }"));
    let mut child = setup.spawn("plan", &mut setup.command("configure plan.toml"));
    let mut job = Job::new(&setup.far_board(1));
    job.read(map::COUNTER as u64)
        .and_then(|_| job.wait_until(2, Condition::Equals(1), Duration::from_secs(60)))
        .unwrap();
    std::thread::scope(|scope| {
        let remote = scope.spawn(|| from_afar().run(&job).unwrap().outcome());
        eventually("both have begun", || [0, 1].map(|board| setup.peek(board, map::COUNTER)) == [1, 1]);
        (0..2).for_each(|_| setup.daemon.replace(&setup.options));
        setup.poke(0, 0x101, 1);
        setup.poke(1, 2, 1);
        assert_eq!(remote.join().unwrap(), Outcome::Done);
    });
    assert!(child.wait(Duration::from_secs(20)).unwrap().success(), "{}", setup.read_file("plan.err"));
    assert_eq!([setup.peek(0, map::COUNTER), setup.peek(1, map::COUNTER), setup.peek(0, 0x102)], [1, 1, 1]);
}

#[test]
fn the_old_gateway_serves_on_if_the_new_one_cannot_start() {
    for link in links() {
        let mut setup = link.start();
        let (mut gateway, mut hub) = (setup.client(), setup.hub());
        let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        setup.write_file("bad.toml", "workers = 'many'");
        let late = format!("--metrics {}", taken.local_addr().unwrap());
        for (count, (flags, code, word)) in
            (0..).zip([("--config bad.toml", 2, "bad.toml"), (&late, 1, "cannot listen")])
        {
            setup.run(&format!("serve --replace --listen {} {flags}", setup.daemon.hub)).fails(code, &[word]);
            assert_eq!(gateway.read(&setup.board(0), map::COUNTER as u64).unwrap(), 2 * count);
            assert_eq!(
                hub.exchange(setup.address(0), &packet::read(map::COUNTER, 1)).unwrap().data(),
                Some(vec![2 * count + 1])
            );
        }
        setup.expect_log("this one goes on");
        assert_eq!(setup.daemon.child.process.try_wait().unwrap(), None);
        setup.daemon.replace(&setup.options);
        assert_eq!(gateway.read(&setup.board(0), map::COUNTER as u64).unwrap(), 4);
    }
}

#[test]
fn without_an_old_gateway_it_just_starts() {
    let setup = Link::Loopback.start();
    Child::spawn_ready(&mut setup.command("serve --replace --socket other.sock --listen 127.0.0.1:0")).unwrap();
    setup.client().read(&setup.board(0), 0).unwrap();
}

#[test]
fn after_a_crash_clients_connect_anew_with_their_subscriptions() {
    let mut setup = Link::Loopback.start();
    let mut clients = [(setup.client(), setup.board(0)), (from_afar(), setup.far_board(1))];
    for (gateway, board) in &mut clients {
        gateway.subscribe_to_resets(board).unwrap();
        // It has had no packet since it was switched on.
        assert!(gateway.wait_interrupt(Some(Duration::from_secs(20))).unwrap().is_reset);
        gateway.read(board, 1).unwrap();
    }
    setup.daemon.child.signal(Signal::KILL);
    setup.daemon.child.wait(Duration::from_secs(20)).unwrap();
    setup.daemon.restart(&setup.options);
    for (index, (gateway, board)) in clients.iter_mut().enumerate() {
        assert!(gateway.wait_interrupt(Some(Duration::from_millis(300))).is_none());
        gateway.write(board, 1, 1).unwrap();
        setup.rack.with(|rack| rack.reset(index));
        assert!(gateway.wait_interrupt(Some(Duration::from_secs(20))).unwrap().is_reset);
    }
}

//! Groups, and the EtherBone front's cycles.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use crateway::{Cause, Condition, Job, Outcome};
use crateway_emulator::bus::map;
use crateway_emulator::rack::Faults;

use crate::setup::*;
use crate::timing::receivers;

#[test]
fn clients_that_share_a_selection_register_never_see_each_others() {
    for link in links() {
        let setup = Options { faults: Faults::loss(0.02), ..link.options() }.start();
        std::thread::scope(|scope| {
            for mine in 1..=4 {
                let mut gateway = setup.client();
                let mut job = Job::new(&setup.board(0));
                job.begin_group().and_then(|()| job.write(1, mine)).unwrap();
                job.delay(Duration::from_micros(50)).and_then(|_| job.test(1, Condition::Equals(mine))).unwrap();
                job.end_group().unwrap();
                scope.spawn(move || (0..100).for_each(|_| drop(gateway.run(&job).unwrap().into_result().unwrap())));
            }
        });
    }
}

#[test]
fn a_group_frees_its_board_at_the_limit_or_when_its_client_dies() {
    for (timeout, dies) in [("400ms", false), ("60s", true)] {
        let config = format!("[[board]]\nmatch = '*'\ntimeout = '{timeout}'");
        let setup = Options { config, ..Link::Loopback.options() }.start();
        let mut job = Job::new(&setup.board(0));
        job.begin_group().and_then(|()| job.write(1, 1)).unwrap();
        job.wait_until(map::COUNTER as u64, Condition::Equals(u32::MAX), Duration::from_secs(600)).unwrap();
        job.write(2, 1).and_then(|_| job.end_group()).unwrap();
        let mut holder = setup.client();
        holder.submit(&job).unwrap();
        eventually("the group runs", || setup.peek(0, 1) == 1);
        let holder = Some(holder).filter(|_| !dies);
        let mut other = Job::new(&setup.board(0));
        other.timeout(Duration::from_secs(20)).write(3, 1).unwrap();
        assert_eq!(setup.client().run(&other).unwrap().outcome(), Outcome::Done);
        if let Some(mut holder) = holder {
            assert_eq!(verdict(holder.wait(None).unwrap().into_result()), (Outcome::Failed, Cause::GroupTooLong));
        }
        assert_eq!(setup.peek(0, 2), 0);
    }
}

#[test]
fn a_slow_link_fails_a_group_only_if_another_client_waits() {
    let faults = Faults { delay: Duration::from_millis(15), ..Faults::default() };
    let setup = Options { faults, ..Link::Loopback.options() }.start();
    let mut job = Job::new(&setup.board(0));
    job.begin_group().unwrap();
    for round in 1..=60 {
        job.write(1, round).and_then(|_| job.test(1, Condition::Equals(round))).unwrap();
    }
    job.end_group().unwrap();
    let mut holder = setup.client();
    holder.run(&job).unwrap().into_result().unwrap();
    holder.submit(&job).unwrap();
    eventually("the group runs again", || setup.peek(0, 1) < 60);
    setup.client().write(&setup.board(0), 2, 1).unwrap();
    assert_eq!(verdict(holder.wait(None).unwrap().into_result()), (Outcome::Failed, Cause::GroupTooLong));
}

#[test]
fn a_cycle_that_begins_with_a_read_does_not_run_after_a_failure_before_it() {
    let (setup, _) = receivers(Link::Loopback.options(), 1);
    let mut job = Job::new(&crateway::Board::new(&format!("etherbone://{}", setup.first)).unwrap());
    job.read(0x8000_0000u64).and_then(|_| job.begin_group()).unwrap();
    job.read(0).and_then(|_| job.write(4, 9)).and_then(|_| job.end_group()).unwrap();
    assert_eq!(verdict(setup.client().run(&job).unwrap().into_result()), (Outcome::Failed, Cause::BusError));
    assert_eq!(setup.peek(0, 1), 0);
}

#[test]
fn a_cycle_through_the_front_stays_one_cycle_over_tcp_and_udp() {
    let (mut setup, events) = receivers(Link::Loopback.options(), 1);
    let listen = setup.free_port();
    setup.reconfigure(&format!(
        "[[front]]\nkind = 'etherbone'\nboard = 'etherbone://{}'\nlisten = '{listen}'",
        setup.first
    ));
    // As libetherbone sends them: a record for each word, and the end of the cycle on the last.
    let record = |word: u32| format!("{:02x}0f01007ffffff0{word:08x}", if word == 7 { 0x08 } else { 0 });
    let message: String = (0..8).map(record).collect();
    let read = "080f00010000800000000004";

    let mut stream = TcpStream::connect(listen).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    stream.write_all(&hex::decode(format!("4e6f11ff00000001{message}{read}")).unwrap()).unwrap();
    stream.read_exact(&mut [0; 20]).unwrap();
    eventually("the message has come", || events[0].lock().len() == 1);

    let socket = UdpSocket::bind((*listen.ip(), 0)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let mut reply = [0; 256];
    socket.send_to(&hex::decode("4e6f11ff00000001").unwrap(), listen).and_then(|_| socket.recv(&mut reply)).unwrap();
    assert_eq!(hex::encode(&reply[..8]), "4e6f164400000001");
    socket.send_to(&hex::decode(format!("4e6f1044{message}{read}")).unwrap(), listen).unwrap();
    socket.recv(&mut reply).unwrap();
    assert!(events[0].lock().iter().map(|event| event.words).eq([[0, 1, 2, 3, 4, 5, 6, 7]; 2]));
}

#[test]
fn two_clients_cycles_of_writes_and_read_backs_do_not_mix() {
    let (setup, listen) = crate::fronts::start("etherbone", "");
    let client = |mine: u32| {
        let pair =
            |index: u32| format!("{:02x}0f010100000004{:08x}0000800000000004", 8 * u8::from(index == 19), mine + index);
        let mut stream = TcpStream::connect(listen).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        stream
            .write_all(&hex::decode("4e6f11ff00000001").unwrap())
            .and_then(|()| stream.read_exact(&mut [0; 8]))
            .unwrap();
        for _ in 0..50 {
            stream.write_all(&hex::decode((0..20).map(pair).collect::<String>()).unwrap()).unwrap();
            let mut reply = [0; 20 * 12];
            stream.read_exact(&mut reply).unwrap();
            assert!(
                reply.chunks(12).map(|record| u32::from_be_bytes(record[8..].try_into().unwrap())).eq(mine..mine + 20)
            );
        }
    };
    std::thread::scope(|scope| [100, 200].map(|mine| scope.spawn(move || client(mine))).map(|it| it.join().unwrap()));
    assert!(setup.counter("packets") < 110, "{}", setup.counter("packets"));
}

#[test]
fn forty_messages_in_one_write_all_arrive_as_groups_and_a_cycle_that_cannot_fit_is_refused() {
    let (setup, events) = receivers(Link::Loopback.options(), 1);
    let words = |count: u32| (0..count).map(|word| format!(" {word}")).collect::<String>();
    let write = format!("write etherbone://{} 0x7ffffff0 --fifo", setup.first);
    setup.run(&format!("{write} --group 8 {}", words(320))).success();
    assert!(events[0].lock().iter().flat_map(|event| event.words).eq(0..320));
    setup.run(&format!("{write} --group 8 {}", words(9))).fails(2, &["groups of 8"]);
    setup.run(&format!("{write} --group 8000 {}", words(8000))).fails(1, &["not run", "group"]);
    assert_eq!(events[0].lock().len(), 40);
}

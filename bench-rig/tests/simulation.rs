use crateway_rig::simulate::{RunOptions, run_seed};

#[test]
fn a_stall_inside_a_long_sleep_is_not_taken_for_a_hung_board() {
    run_seed(1911, RunOptions::default()).unwrap();
}

#[test]
fn one_seed_replays_one_run() {
    let mut digests = Vec::new();
    for seed in 0..8 {
        let [first, second] = [(); 2].map(|()| run_seed(seed, RunOptions::default()).unwrap());
        assert_eq!((first.digest, first.tally), (second.digest, second.tally), "seed {seed}");
        assert!(!digests.contains(&first.digest));
        digests.push(first.digest);
    }
}

#[test]
fn an_e2bus_board_can_be_opened_after_one_very_long_round_trip() {
    run_seed(7137, RunOptions::default()).unwrap();
}

#[test]
fn a_timestamp_from_before_a_stall_does_not_lengthen_an_e2bus_boards_repeat_timer() {
    run_seed(13083, RunOptions::default()).unwrap();
}

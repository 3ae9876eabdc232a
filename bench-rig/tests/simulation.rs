use crateway_rig::simulate::{RunOptions, run_seed};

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

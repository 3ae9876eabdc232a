//! Configures a crate, then monitors it: `monitor PLAN ROUNDS`

use std::collections::HashMap;
use std::time::Duration;

use crateway::{Gateway, Job};
use crateway_plan::Plan;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, plan, rounds] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: monitor PLAN ROUNDS".into());
    };
    let plan = Plan::load(plan)?;
    let mut gateway = Gateway::connect()?;
    let configured = plan.run(&mut gateway)?;
    for (name, board) in configured.boards() {
        if let Some(stop) = &board.stop {
            eprintln!("{name}: {}: {stop}", board.outcome);
        }
    }
    if !configured.outcome().is_success() {
        return Err("the crate is not configured".into());
    }
    println!("configured {} boards", plan.boards().len());

    for _ in 0..rounds.parse()? {
        let mut steps = HashMap::new();
        for board in plan.boards() {
            let mut job = Job::new(board);
            let readings = [job.read("ctrl.enable")?, job.read("trigger_delay")?];
            steps.insert(gateway.submit(&job)?, readings);
        }
        while let Some(report) = gateway.wait(None) {
            match steps[&report.ticket()].map(|step| report.value(step)) {
                [Some(enable), Some(delay)] => println!("{} enable={enable} delay={delay}", report.board()),
                _ => report.failure().iter().for_each(|failure| eprintln!("{failure}")),
            }
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

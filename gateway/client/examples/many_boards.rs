//! Reads one address on many boards at once: `many_boards ADDRESS URI...`

use std::collections::HashMap;

use crateway::{Board, Error, Gateway, Job, Register};

fn main() -> Result<(), Error> {
    let mut arguments = std::env::args().skip(1);
    let address = arguments.next().ok_or(Error::Input("usage: many_boards ADDRESS URI...".to_owned()))?;
    let mut gateway = Gateway::connect()?;
    let mut steps = HashMap::new();
    for uri in arguments {
        let board = Board::new(&uri)?;
        let mut job = Job::new(&board);
        let step = job.read(Register::parse(&address, &board))?;
        steps.insert(gateway.submit(&job)?, step);
    }
    // Reports come as the boards answer, so a dead board delays no other.
    while let Some(report) = gateway.wait(None) {
        match report.value(steps[&report.ticket()]) {
            Some(value) => println!("{}: {value:#010x}", report.board()),
            None => report.failure().iter().for_each(|failure| println!("{failure}")),
        }
    }
    Ok(())
}

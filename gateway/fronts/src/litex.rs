//! The front for LiteX's `RemoteClient` and wishbone-bridge, in place of `litex_server`.

use anyhow::Result;
use crateway::Register;
use crateway_proto::datagram::stream::{RecordBody, RecordHead, litex};

use crate::tcp::Client;

pub fn serve(client: &mut Client) -> Result<()> {
    if let Some(address) = client.greeting {
        client.write(format!("Crateway:{address}").as_bytes())?;
    }
    while client.has_request() {
        let head = litex::parse_head(client.read()?).map_err(|fault| client.malformed(fault))?;
        if head.writes > 0 {
            client.check_may_write()?;
        }
        let body = client.read_body(&head)?;
        let values = run(client, &head, &body)?;
        if head.reads > 0 {
            client.write(&litex::reply(&head, &values))?;
        }
    }
    Ok(())
}

/// Returns the values read.
fn run(client: &mut Client, head: &RecordHead, body: &RecordBody) -> Result<Vec<u32>> {
    let register = |address: u64| Register::from(address & !3).bytes(head.enables & 0xf);
    let mut job = client.job();
    if head.writes > 0 {
        job.write_block(register(body.base), body.values.clone())?;
    }
    let mut reads = Vec::new();
    let mut rest = &body.addresses[..];
    while let Some(&start) = rest.first() {
        // A FIFO read arrives as one address repeated.
        let repeats = run_length(rest, 0);
        let count = if repeats > 1 { repeats } else { run_length(rest, 4) };
        let place = if repeats > 1 { register(start).fifo() } else { register(start) };
        reads.push(job.read_block(place, count)?);
        rest = &rest[count..];
    }
    let report = client.gateway.run(&job)?.into_result()?;
    Ok(reads.iter().flat_map(|&read| report.words(read)).copied().collect())
}

/// How many of the first addresses are `step` apart.
fn run_length(addresses: &[u64], step: u64) -> usize {
    1 + addresses.windows(2).take_while(|pair| pair[1] == pair[0].wrapping_add(step)).count()
}

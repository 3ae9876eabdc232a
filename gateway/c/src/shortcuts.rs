//! One operation at a time, waiting for each.

use std::mem::MaybeUninit;

use crateway::Error;

use crate::arguments::{Place, WordsIn, WordsOut, required, set};
use crate::board::BoardHandle;
use crate::gateway::GatewayHandle;
use crate::status::{Status, guard};

fn count_words<T>(
    result: Result<T, Error>,
    count: usize,
    words_done: Option<&mut MaybeUninit<usize>>,
) -> Result<T, Error> {
    let done = match &result {
        Ok(_) => count,
        Err(Error::Job(failure)) => failure.words_kept(),
        Err(_) => 0,
    };
    set(words_done, done);
    result
}

/// Reads one register or field. It fails if the value has more than 32 bits.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_read(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    place: Place,
    value: Option<&mut MaybeUninit<u32>>,
) -> Status {
    guard(|| {
        required(value, "the place for the value")?.write(
            required(gateway, "the gateway")?.gateway.read(&required(board, "the board")?.board, place.register()?)?,
        );
        Ok(())
    })
}

/// Writes one register or field. A value that does not fit is refused.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_write(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    place: Place,
    value: u32,
) -> Status {
    guard(|| {
        required(gateway, "the gateway")?.gateway.write(&required(board, "the board")?.board, place.register()?, value)
    })
}

/// `words_done`, unless NULL, gets the number of words transferred before any failure. From a FIFO it counts every
/// word that was taken, since packets that were already on their way may have taken more after it.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_read_block(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    place: Place,
    mut words: WordsOut,
    count: usize,
    words_done: Option<&mut MaybeUninit<usize>>,
) -> Status {
    let read = || {
        required(gateway, "the gateway")?.gateway.read_block_into(
            &required(board, "the board")?.board,
            place.register()?,
            words.slice(count)?,
        )
    };
    guard(|| count_words(read(), count, words_done))
}

/// `words_done`, unless NULL, gets the number of words written before any failure. Later words may have been
/// written too: see crateway_last_details.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_write_block(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    place: Place,
    words: WordsIn,
    count: usize,
    words_done: Option<&mut MaybeUninit<usize>>,
) -> Status {
    let write = || {
        required(gateway, "the gateway")?.gateway.write_block(
            &required(board, "the board")?.board,
            place.register()?,
            words.slice(count)?,
        )
    };
    guard(|| count_words(write(), count, words_done))
}

/// crateway_read for a LiteX register of more than 32 bits.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_read_u64(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    place: Place,
    value: Option<&mut MaybeUninit<u64>>,
) -> Status {
    guard(|| {
        let value = required(value, "the place for the value")?;
        let board = &required(board, "the board")?.board;
        value.write(required(gateway, "the gateway")?.gateway.read_u64(board, place.register()?)?);
        Ok(())
    })
}

/// crateway_write for a LiteX register of more than 32 bits.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_write_u64(
    gateway: Option<&mut GatewayHandle>,
    board: Option<&BoardHandle>,
    place: Place,
    value: u64,
) -> Status {
    guard(|| {
        let board = &required(board, "the board")?.board;
        required(gateway, "the gateway")?.gateway.write_u64(board, place.register()?, value)
    })
}

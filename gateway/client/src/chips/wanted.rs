//! What a transfer does with the bits that come from the chip.

use crate::{Condition, Error, Job, Register, Step};

/// With a mask, the transfer goes on only if those bits are as given. Without one, they are just read.
#[derive(Clone, Copy, Default)]
pub struct Wanted {
    pub mask: u32,
    pub equals: u32,
}

impl Wanted {
    /// The same for the word that these bytes make, the most significant first.
    pub fn joined(bytes: &[Wanted]) -> Wanted {
        let append = |word: Wanted, byte: &Wanted| Wanted {
            mask: word.mask << 8 | byte.mask,
            equals: word.equals << 8 | byte.equals,
        };
        bytes.iter().fold(Wanted::default(), append)
    }

    pub fn take_from(self, job: &mut Job, register: Register) -> Result<Step, Error> {
        let Wanted { mask, equals } = self;
        if mask == 0 { job.read(register) } else { job.test(register, Condition::Masked { mask, equals }) }
    }
}

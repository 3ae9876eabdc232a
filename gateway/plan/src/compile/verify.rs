//! What `verify = true` adds after a write.

use crateway::{Condition, Mode, Register};

use crateway_proto::job::Stride;

use super::keys::Keys;
use super::{Compiler, text_of};
use crate::action::Kind;

impl Compiler<'_, '_> {
    pub(super) fn add_verified(
        &mut self,
        kind: Kind,
        keys: &Keys,
        name: &str,
        register: Register,
    ) -> Result<(), String> {
        let verifies = keys.flag("verify")?;
        if verifies && (keys.flag("fifo")? || self.mode_of(name) == Some(Mode::Port)) {
            return Err(format!(
                "{name:?} is a port, and reading it back would consume its data; verify it with steps of its own"
            ));
        }
        self.add(kind.clone(), Some(register), name, keys.line)?;
        if verifies && let Some(check) = self.reading_back(&kind, name, register)? {
            self.add(check, Some(register), name, keys.line)?;
        }
        Ok(())
    }

    /// None if the register file says that nothing of what is written can be read back.
    fn reading_back(&self, write: &Kind, name: &str, register: Register) -> Result<Option<Kind>, String> {
        let (check, count) = match write {
            Kind::Write(value) => (Kind::Check(Condition::Equals(*value)), 1),
            Kind::Load(words) => (Kind::Verify(words.clone()), words.len() as u64),
            _ => return Ok(None),
        };
        let Some(table) = self.board.table().filter(|table| table.register_file().is_some()) else {
            return Ok(Some(check));
        };
        let span = self.board.span_of(register).map_err(text_of)?;
        if span.is_on_sdb_device || !span.is_readable {
            return Ok(Some(check));
        }
        let step = self.board.address_step();
        let bits = table.word_uses().at(span.address, step).setting_bits() & span.mask;
        let length = count.saturating_sub(1) * step;
        let first = if span.stride == Stride::Falling { span.address.saturating_sub(length) } else { span.address };
        let mut uses = table.word_uses().within(first..=first + length, step);
        Ok(match *write {
            _ if bits == 0 && (count == 1 || self.mode_of(name) == Some(Mode::Block)) => None,
            Kind::Write(written) if span.mask == u32::MAX && bits != u32::MAX => {
                Some(Kind::VerifyBits { mask: bits, written })
            }
            _ if count > 1 && uses.any(|word| word.is_consumed() || word.passing != 0 || word.read_back.is_some()) => {
                return Err(format!(
                    "some words of {name:?} do not read back as they are written; verify the others by themselves"
                ));
            }
            _ => Some(check),
        })
    }
}

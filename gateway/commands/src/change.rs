//! The arguments that say how a `modify` changes its register.

use anyhow::Result;
use clap::{Args, ValueEnum};
use crateway::Change;
use crateway_text::parse_word;

use crate::exit::bad_input;

#[derive(Args)]
pub struct ChangeArguments {
    operation: Operation,
    /// Every operation takes one but increment, decrement and invert
    #[arg(value_parser = parse_word)]
    operand: Option<u32>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Operation {
    Increment,
    Decrement,
    Add,
    Subtract,
    And,
    Or,
    Xor,
    Invert,
}

impl ChangeArguments {
    pub fn change(&self) -> Result<Change> {
        Ok(match (self.operation, self.operand) {
            (Operation::Increment, None) => Change::Add(1),
            (Operation::Decrement, None) => Change::Add(u32::MAX),
            (Operation::Invert, None) => Change::Xor(u32::MAX),
            (Operation::Add, Some(addend)) => Change::Add(addend),
            (Operation::Subtract, Some(amount)) => Change::Add(amount.wrapping_neg()),
            (Operation::And, Some(and)) => Change::Bits { and, or: 0 },
            (Operation::Or, Some(or)) => Change::Bits { and: u32::MAX, or },
            (Operation::Xor, Some(bits)) => Change::Xor(bits),
            (_, None) => return Err(bad_input("this operation needs an operand")),
            (_, Some(_)) => return Err(bad_input("this operation takes no operand")),
        })
    }
}

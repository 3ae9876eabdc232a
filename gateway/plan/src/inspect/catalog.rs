//! Where the words of the chosen registers are, and what may be done with each.

use std::sync::Arc;

use crateway::internal::{self, Span, address_step};
use crateway::{Board, Cause, Permission, Register};
use num_bigint::BigUint;

use super::chooser::ports_of;
use super::reading::Reading;
use super::sweep::{Stretch, Stretches};
use crate::report::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Writing its value back restores it.
    Writable,
    ReadOnly,
    /// Its value is data that has been consumed, and no state. It is neither compared nor restored.
    Port,
}

#[derive(Debug)]
pub struct Chosen {
    pub name: Arc<str>,
    pub role: Role,
    /// None if the table has no such register to read.
    span: Option<Span>,
}

/// Boards with the same table and protocol share one.
#[derive(Debug)]
pub struct Catalog {
    pub registers: Vec<Chosen>,
    pub stretches: Stretches,
}

impl Catalog {
    pub fn new(board: &Board, names: impl Iterator<Item = Arc<str>>) -> Catalog {
        let ports = ports_of(board);
        let mut wanted = Vec::new();
        let chosen = |name: Arc<str>| {
            let span = internal::span_of(board, Register::parse(&name, board)).ok();
            let span = span.filter(|span| span.is_readable && !span.is_on_sdb_device);
            let is_port = span.is_some_and(|span| ports.contains(&span.address));
            let count = span.and_then(|span| span.layout).map_or(1, |layout| layout.words());
            wanted.extend(span.map(|span| Stretch { address: span.address, count, place: 0, is_port }));
            // A status register's own node is often left with the default permission.
            let fields =
                board.table().and_then(|table| table.node(&name)).map(|node| node.children()).unwrap_or_default();
            let has_only_status =
                !fields.is_empty() && fields.iter().all(|field| field.permission() == Permission::Read);
            let role = match span.is_some_and(|span| span.is_writable) && !has_only_status {
                _ if is_port => Role::Port,
                true => Role::Writable,
                false => Role::ReadOnly,
            };
            Chosen { name, role, span }
        };
        let registers = names.map(chosen).collect();
        Catalog { registers, stretches: Stretches::covering(wanted, address_step(board)) }
    }

    /// `words` are those of a sweep over its stretches.
    pub fn reading_of(&self, register: &Chosen, words: &[Result<u32, Cause>]) -> Reading {
        let Some(span) = register.span else { return Reading::Absent };
        let words = &words[self.stretches.place_of(span.address)..];
        let value = match span.layout {
            None => words[0].map(|word| Value::Word(internal::field_of(word, span.mask))),
            Some(layout) => {
                let all: Result<Vec<_>, _> = words[..layout.words() as usize].iter().copied().collect();
                all.map(|words| Value::of(&BigUint::new(layout.digits_of(&words))))
            }
        };
        value.map_or_else(Reading::unread, Reading::Value)
    }
}

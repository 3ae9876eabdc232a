//! Registers, values, times, changes and conditions, as Python gives them.

use std::time::Duration;

use crateway::{Change, Condition};
use num_bigint::{BigInt, BigUint};
use pyo3::exceptions::PyOverflowError;
use pyo3::prelude::*;
use pyo3::types::PyString;

use crate::errors::input;

/// Turns an overflow into an error that names the value.
fn within<T>(number: PyResult<T>, object: &Bound<'_, PyAny>, what: &str) -> PyResult<T> {
    number.map_err(|error| {
        if error.is_instance_of::<PyOverflowError>(object.py()) {
            input(format!("{object} is not {what}"))
        } else {
            error
        }
    })
}

pub fn word(object: &Bound<'_, PyAny>) -> PyResult<u32> {
    within(object.extract(), object, "an unsigned 32-bit value")
}

/// A register's value. Nearly all fit a word, which is much quicker to take.
#[derive(IntoPyObject)]
pub enum Value {
    Word(u32),
    Wide(BigUint),
}

impl Value {
    #[inline]
    pub fn of(object: &Bound<'_, PyAny>) -> PyResult<Value> {
        if let Ok(word) = object.extract() {
            return Ok(Value::Word(word));
        }
        let number = object.extract::<BigInt>()?.to_biguint();
        number.map(Value::Wide).ok_or_else(|| input(format!("{object} is not an unsigned value")))
    }
}

/// The value of `equals`, if that is the whole condition.
pub fn plain_equals(keywords: Keywords) -> PyResult<Option<Value>> {
    let (names, values) = sorted(keywords)?;
    (names == "equals").then(|| Value::of(&values[0])).transpose()
}

pub fn count(object: &Bound<'_, PyAny>) -> PyResult<usize> {
    within(object.extract(), object, "a number of words")
}

pub fn seconds(time: f64) -> PyResult<Duration> {
    Duration::try_from_secs_f64(time).map_err(|_| input(format!("{time} is not a time in seconds")))
}

/// An address or name, with a way to move through it. `bytes` enables bytes on EtherBone and LiteX.
#[pyclass(frozen, module = "crateway")]
#[derive(Clone, Default)]
pub struct Register {
    pub name: Option<String>,
    address: u64,
    fifo: bool,
    falling: bool,
    configuration: bool,
    bytes: Option<u8>,
}

#[pymethods]
impl Register {
    #[new]
    #[pyo3(signature = (place, *, fifo = false, falling = false, configuration = false, bytes = None))]
    fn new(
        place: &Bound<'_, PyAny>,
        fifo: bool,
        falling: bool,
        configuration: bool,
        bytes: Option<u8>,
    ) -> PyResult<Register> {
        Register { fifo: false, falling, configuration, bytes, ..Register::of(place)? }.with_fifo(fifo)
    }
}

impl Register {
    #[inline]
    pub fn of(object: &Bound<'_, PyAny>) -> PyResult<Register> {
        if let Ok(register) = object.cast::<Register>() {
            return Ok(register.get().clone());
        }
        Ok(if object.is_instance_of::<PyString>() {
            Register { name: Some(object.extract()?), ..Register::default() }
        } else {
            Register { address: within(object.extract(), object, "an address")?, ..Register::default() }
        })
    }

    pub fn with_fifo(self, fifo: bool) -> PyResult<Register> {
        if fifo && self.falling {
            Err(input("a register cannot be both fifo and falling"))
        } else {
            Ok(Register { fifo: fifo || self.fifo, ..self })
        }
    }

    #[inline]
    pub fn get(&self) -> crateway::Register<'_> {
        let register = self.name.as_ref().map_or(self.address.into(), crateway::Register::from);
        let register = if self.fifo { register.fifo() } else { register };
        let register = if self.falling { register.falling() } else { register };
        let register = if self.configuration { register.configuration() } else { register };
        self.bytes.map_or(register, |enables| register.bytes(enables))
    }
}

type Keywords<'a, 'py> = Option<&'a Bound<'py, pyo3::types::PyDict>>;

fn sorted<'py>(keywords: Keywords<'_, 'py>) -> PyResult<(String, Vec<Bound<'py, PyAny>>)> {
    let named = |(name, value): (Bound<'py, PyAny>, _)| Ok((name.extract::<String>()?, value));
    let mut items = keywords.into_iter().flatten().map(named).collect::<PyResult<Vec<_>>>()?;
    items.retain(|(_, value): &(_, Bound<'py, PyAny>)| !value.is_none());
    items.sort_by(|a, b| a.0.cmp(&b.0));
    let (names, values): (Vec<_>, _) = items.into_iter().unzip();
    Ok((names.join(" "), values))
}

pub fn change(keywords: Keywords) -> PyResult<Change> {
    let (names, values) = sorted(keywords)?;
    Ok(match names.as_str() {
        "add" => Change::Add(values[0].extract::<i32>().map(|addend| addend as u32).or_else(|_| word(&values[0]))?),
        "xor" => Change::Xor(word(&values[0])?),
        "and_" => Change::Bits { and: word(&values[0])?, or: 0 },
        "or_" => Change::Bits { and: u32::MAX, or: word(&values[0])? },
        "and_ or_" => Change::Bits { and: word(&values[0])?, or: word(&values[1])? },
        _ => return Err(input("a modify takes add, or xor, or one or both of and_ and or_")),
    })
}

pub fn condition(keywords: Keywords) -> PyResult<Condition> {
    let (names, values) = sorted(keywords)?;
    let signed = || within(values[0].extract(), &values[0], "a signed 32-bit value");
    Ok(match names.as_str() {
        "equals" => Condition::Equals(word(&values[0])?),
        "equals mask" => Condition::Masked { equals: word(&values[0])?, mask: word(&values[1])? },
        "below" => Condition::Below(word(&values[0])?),
        "above" => Condition::Above(word(&values[0])?),
        "less" => Condition::Less(signed()?),
        "greater" => Condition::Greater(signed()?),
        _ => {
            return Err(input(
                "a condition takes one of equals (with or without mask), below, above, less and greater",
            ));
        }
    })
}

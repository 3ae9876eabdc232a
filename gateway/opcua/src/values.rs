//! Between the poller's samples and outcomes, and OPC UA's values and status codes.

use std::time::{SystemTime, UNIX_EPOCH};

use crateway::{Cause, Meaning, Outcome};
use crateway_plan::{Sample, Setpoint, Written};
use opcua::types::{DataTypeId, DataValue, DateTime, StatusCode, Variant};

/// OPC UA counts steps of 100 ns from 1601.
const TICKS_IN_1970: i64 = 116_444_736_000_000_000;

/// One that holds every value of the register.
pub fn data_type(meaning: &Meaning) -> DataTypeId {
    match (meaning.bits, meaning.is_signed) {
        (65.., _) => DataTypeId::String,
        _ if meaning.formula.is_some() => DataTypeId::Double,
        (33.., true) => DataTypeId::Int64,
        (33.., false) => DataTypeId::UInt64,
        (_, true) => DataTypeId::Int32,
        (_, false) => DataTypeId::UInt32,
    }
}

/// None if it could not be read.
pub fn value_of(sample: &Sample, meaning: &Meaning) -> Option<Variant> {
    let raw = sample.reading.raw();
    Some(match data_type(meaning) {
        DataTypeId::String => sample.reading.number()?.to_string().into(),
        DataTypeId::Double => meaning.convert(raw?).into(),
        DataTypeId::Int64 => (meaning.number(raw?) as i64).into(),
        DataTypeId::UInt64 => raw?.into(),
        DataTypeId::Int32 => (meaning.number(raw?) as i32).into(),
        _ => (raw? as u32).into(),
    })
}

fn date_time(time: SystemTime) -> DateTime {
    DateTime::from(TICKS_IN_1970 + (time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() / 100) as i64)
}

pub fn without_value(status: StatusCode) -> DataValue {
    // The library drops the status of a value that is None.
    DataValue { value: Some(Variant::Empty), status: Some(status), ..DataValue::null() }
}

/// Something that was made from a sample, with the sample's time and validity.
pub fn stamped(value: Option<Variant>, sample: &Sample) -> DataValue {
    let unstamped = match value {
        Some(Variant::Double(number)) if number.is_nan() => without_value(StatusCode::BadOutOfRange),
        Some(value) => DataValue { value: Some(value), status: Some(StatusCode::Good), ..DataValue::null() },
        None if sample.board_answered => without_value(StatusCode::BadDeviceFailure),
        None => without_value(StatusCode::BadNoCommunication),
    };
    let time = Some(date_time(sample.time));
    DataValue { source_timestamp: time, server_timestamp: time, ..unstamped }
}

/// Any type of number will do, since whether it fits is checked anyway.
pub fn setpoint(value: &Variant) -> Option<Setpoint> {
    Some(match *value {
        Variant::Boolean(value) => Setpoint::Whole(value.into()),
        Variant::SByte(value) => Setpoint::Whole(value.into()),
        Variant::Byte(value) => Setpoint::Whole(value.into()),
        Variant::Int16(value) => Setpoint::Whole(value.into()),
        Variant::UInt16(value) => Setpoint::Whole(value.into()),
        Variant::Int32(value) => Setpoint::Whole(value.into()),
        Variant::UInt32(value) => Setpoint::Whole(value.into()),
        Variant::Int64(value) => Setpoint::Whole(value.into()),
        Variant::UInt64(value) => Setpoint::Whole(value.into()),
        Variant::Float(value) => Setpoint::Real(value.into()),
        Variant::Double(value) => Setpoint::Real(value),
        _ => return None,
    })
}

pub fn status_of(written: Written) -> StatusCode {
    match (written.outcome, written.cause) {
        (Outcome::Done, _) => StatusCode::Good,
        // The standard's code for a value that was passed on, without word of its arrival.
        (Outcome::Unconfirmed, _) => StatusCode::GoodCompletesAsynchronously,
        (Outcome::Unknown, _) => StatusCode::Uncertain,
        (Outcome::Failed, _) => StatusCode::BadDeviceFailure,
        (Outcome::NotRun, Some(Cause::LimitReached)) => StatusCode::BadTooManyOperations,
        (
            Outcome::NotRun,
            Some(Cause::Silent | Cause::Deadline | Cause::NoRoute | Cause::GatewayLost | Cause::HubLost),
        ) => StatusCode::BadNoCommunication,
        (Outcome::NotRun, _) => StatusCode::BadRequestNotAllowed,
    }
}

//! Whole plans.

use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;

use crateway::Connections;
use crateway_plan::Plan;

use crate::arguments::{Text, required};
use crate::board::BoardHandle;
use crate::gateway::GatewayHandle;
use crate::status::{Status, create, deliver, explain, free, quietly};
use crate::text::c_string;

/// A plan whose every name, value and file has been checked. It can be run many times.
pub struct PlanHandle {
    plan: Plan,
    boards: Vec<BoardHandle>,
}

/// What a run of a plan did. Its boards are numbered as the plan's are.
pub struct PlanReportHandle {
    boards: Vec<(Status, Option<CString>)>,
    outcome: Status,
    failure: Option<CString>,
    json: CString,
}

/// `connections` replaces the plan's own connection file, unless NULL. Nothing is sent.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_load(
    path: Text,
    connections: Text,
    plan: Option<&mut MaybeUninit<*mut PlanHandle>>,
) -> Status {
    create(plan, || {
        let path = required(path.path(), "the path")?;
        let plan = match connections.path() {
            Some(file) => Plan::load_with(path, Connections::load(file)?)?,
            None => Plan::load(path)?,
        };
        Ok(PlanHandle { boards: plan.boards().into_iter().map(|board| board.clone().into()).collect(), plan })
    })
}

/// Its boards in the order in which the stages name them, and NULL beyond the last. The plan owns them.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_board(plan: Option<&PlanHandle>, index: usize) -> Option<&BoardHandle> {
    plan?.boards.get(index)
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_free(plan: Option<Box<PlanHandle>>) {
    free(plan);
}

/// Runs every stage, and returns the worst of the boards' outcomes. Below 0 there is no report.
/// The connection must have no job open.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_run(
    plan: Option<&PlanHandle>,
    gateway: Option<&mut GatewayHandle>,
    report: Option<&mut MaybeUninit<*mut PlanReportHandle>>,
) -> Status {
    deliver(report, || {
        let report = required(plan, "the plan")?.plan.run(&mut required(gateway, "the gateway")?.gateway)?;
        let boards: Vec<_> =
            report.boards().map(|(_, board)| (board.outcome.into(), board.stop.as_ref().map(c_string))).collect();
        let status = Status::from(report.outcome());
        report.failure().into_iter().for_each(|failure| _ = explain(status, failure));
        Ok((
            status,
            Some(PlanReportHandle {
                boards,
                outcome: status,
                failure: report.failure().map(c_string),
                json: c_string(report.to_json()),
            }),
        ))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_report_outcome_of(report: Option<&PlanReportHandle>, board: usize) -> Status {
    report.and_then(|report| report.boards.get(board)).map_or(Status::CRATEWAY_BAD_INPUT, |&(status, _)| status)
}

/// Where and why a board stopped. NULL if it succeeded.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_report_failure_of(report: Option<&PlanReportHandle>, board: usize) -> *const c_char {
    quietly(|| Some(report?.boards.get(board)?.1.as_ref()?.as_ptr()))
}

/// As `crateway configure --json` prints it, with the values read.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_report_json(report: Option<&PlanReportHandle>) -> *const c_char {
    quietly(|| Some(report?.json.as_ptr()))
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_report_free(report: Option<Box<PlanReportHandle>>) {
    free(report);
}

/// The worst of the boards' outcomes.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_report_outcome(report: Option<&PlanReportHandle>) -> Status {
    report.map_or(Status::CRATEWAY_BAD_INPUT, |report| report.outcome)
}

/// One line on the board that fared worst. NULL if all succeeded.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_report_failure(report: Option<&PlanReportHandle>) -> *const c_char {
    quietly(|| Some(report?.failure.as_ref()?.as_ptr()))
}

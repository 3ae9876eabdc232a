//! Whole plans.

use std::ffi::{CString, c_char};
use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use crateway::{Connections, Error};
use crateway_plan::{Plan, PlanOptions, Progress, Unchecked};

use crate::arguments::{Context, Text, required};
use crate::board::BoardHandle;
use crate::findings::FindingsHandle;
use crate::gateway::GatewayHandle;
use crate::status::{Status, create, deliver, explain, free, guard, quietly};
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
        let mut options = PlanOptions::default();
        options.connections = connections.path().map(Connections::load).transpose()?;
        load(&path, &options)
    })
}

fn load(path: &Text, options: &PlanOptions) -> Result<PlanHandle, Error> {
    let plan = Plan::load_with_options(required(path.path(), "the path")?, options)?;
    Ok(PlanHandle { boards: plan.boards().into_iter().map(|board| board.clone().into()).collect(), plan })
}

/// Which boards of a plan take part, and with which values.
pub struct PlanOptionsHandle(PlanOptions);

#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_options_new(options: Option<&mut MaybeUninit<*mut PlanOptionsHandle>>) -> Status {
    create(options, || Ok(PlanOptionsHandle(PlanOptions::default())))
}

/// Takes an option of `crateway configure`: "connections", "registers", "stage", "boards", "except", "set" or "redo"
/// with its value, or "redo-unknown" with NULL.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_options_add(
    options: Option<&mut PlanOptionsHandle>,
    name: Text,
    value: Text,
) -> Status {
    guard(|| {
        let options = &mut required(options, "the options")?.0;
        let text = || required(value.text()?, "the value");
        let path = || required(value.path(), "the value");
        match required(name.text()?, "the name")? {
            "connections" => options.connections = Some(Connections::load(path()?)?),
            "registers" => options.registers = Some(path()?.to_owned()),
            "stage" => options.stages.push(text()?.to_owned()),
            "boards" => options.boards.push(text()?.to_owned()),
            "except" => options.except.push(text()?.to_owned()),
            "set" => {
                let form = || Error::Input("\"set\" takes NAME=VALUE".to_owned());
                let (name, value) = text()?.split_once('=').ok_or_else(form)?;
                options.set.push((name.to_owned(), value.to_owned()));
            }
            "redo" => options.redo = Some(path()?.to_owned()),
            "redo-unknown" if value.path().is_none() => options.redo_unknown = true,
            other => return Err(Error::Input(format!("there is no option {other:?} that takes this value"))),
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_options_free(options: Option<Box<PlanOptionsHandle>>) {
    free(options);
}

/// crateway_plan_load, for some of the plan's boards or with other values.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_load_with_options(
    path: Text,
    options: Option<&PlanOptionsHandle>,
    plan: Option<&mut MaybeUninit<*mut PlanHandle>>,
) -> Status {
    create(plan, || load(&path, &required(options, "the options")?.0))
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
    crateway_plan_run_observed(plan, gateway, None, Context::NONE, report)
}

/// How far the current stage has come. It and its name last only for the call that gets it.
#[repr(C)]
pub struct ProgressRecord {
    /// Counted from 0, among those that run.
    stage: usize,
    name: *const c_char,
    boards: usize,
    boards_ended: usize,
    boards_failed: usize,
    /// From 0 to 1, by the data to be moved.
    fraction: f64,
}

const OBSERVE_EVERY: Duration = Duration::from_millis(20);

/// Changes no setting, and tells how the boards differ from what the plan would leave there. That they differ is no
/// error. The connection must have no job open.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_audit(
    plan: Option<&PlanHandle>,
    gateway: Option<&mut GatewayHandle>,
    findings: Option<&mut MaybeUninit<*mut FindingsHandle>>,
) -> Status {
    create(findings, || {
        let audit = required(plan, "the plan")?.plan.audit(&mut required(gateway, "the gateway")?.gateway)?;
        let line = |Unchecked { board, register, line, reason, .. }: &Unchecked| {
            format!("{board}: {register} (line {line}): {reason}")
        };
        Ok(FindingsHandle::new(
            &audit.differences,
            &audit.unchecked.iter().map(line).collect::<Vec<_>>(),
            audit.agreeing,
        ))
    })
}

/// crateway_plan_run, calling `observe` on this thread about every 20 ms, and at the start and the end of each stage. If
/// it returns true, the plan stops, and the report says what had run. It must not use this gateway.
#[unsafe(no_mangle)]
pub extern "C" fn crateway_plan_run_observed(
    plan: Option<&PlanHandle>,
    gateway: Option<&mut GatewayHandle>,
    observe: Option<extern "C" fn(context: Context, progress: &ProgressRecord) -> bool>,
    context: Context,
    report: Option<&mut MaybeUninit<*mut PlanReportHandle>>,
) -> Status {
    let mut last_told: Option<(Instant, (usize, bool))> = None;
    let tell = |&Progress { stage, name, boards, boards_ended, boards_failed, fraction, .. }: &Progress| {
        let state = (stage, boards_ended == boards);
        let is_due = last_told.is_none_or(|(time, told)| told != state || time.elapsed() >= OBSERVE_EVERY);
        let Some(observe) = observe.filter(|_| is_due) else { return ControlFlow::Continue(()) };
        last_told = Some((Instant::now(), state));
        let name = c_string(name);
        let record = ProgressRecord { stage, name: name.as_ptr(), boards, boards_ended, boards_failed, fraction };
        if observe(context, &record) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    deliver(report, || {
        let report =
            required(plan, "the plan")?.plan.run_observed(&mut required(gateway, "the gateway")?.gateway, tell)?;
        let boards: Vec<_> =
            report.boards().map(|(_, board)| (board.outcome.into(), board.stop.as_ref().map(c_string))).collect();
        let status = Status::from(report.outcome());
        if let Some(failure) = report.failure() {
            let _ = explain(status, failure);
        }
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

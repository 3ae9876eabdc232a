//! A user's program that names every documented item of `crateway` and `crateway-plan`. A release
//! that stops it from compiling or passing has broken its promise.

use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crateway::{
    Board, Cause, Change, Condition, Connections, Device, Embed, Error, Failure, FileError, Gateway, Interrupt, Job,
    Mode, Node, Outcome, Permission, Register, Report, Step, Table, Ticket, Words,
};
use crateway_plan::{BoardReport, Plan, PlanReport, Progress, StageSummary, Stop, Value};

type Checked = Result<(), Error>;

const SECOND: Duration = Duration::from_secs(1);

pub fn run(folder: &Path, socket: &Path) -> Checked {
    fn movable<T: Send>() {}
    fn shareable<T: Send + Sync>() {}
    movable::<(Gateway, Embed)>();
    shareable::<(Board, Table, Connections, Job, Report, Error, Plan, PlanReport)>();
    let _: [fn() -> Result<Gateway, Error>; 2] = [Gateway::connect, Gateway::embed];
    assert!(matches!(Embed::from_file("/nonexistent"), Err(Error::File(_))));
    assert!(Embed::new().interface("none").workers(1).cpus(&[0]).start().is_err());
    assert!(matches!(Gateway::connect_to("/nonexistent"), Err(Error::NoGateway(_))));

    let (board, mut gateway) = (tables(folder)?, Gateway::connect_to(socket)?.try_clone()?);
    gateway.reconnect()?;
    gateway.set_spin(Duration::ZERO);
    gateway.cancel_when(|| false);
    plans(folder, &mut gateway)?;
    single_operations(&mut gateway, &board)?;
    jobs(&mut gateway, &board)
}

fn tables(folder: &Path) -> Result<Board, Error> {
    let connections: Connections = Connections::load(folder.join("connections.xml"))?.clone();
    let device: &Device = connections.device("a").unwrap();
    assert_eq!((device.id(), connections.devices().count(), connections.warnings().len()), ("a", 2, 0));
    assert!(device.address_table().ends_with("table.xml"));
    let table: Table = connections.table(device)?;
    let node: Node = table.node("ctrl.mode").unwrap();
    assert_eq!((node.path(), node.address(), node.mask(), node.size()), ("ctrl.mode", 0x100_u64, 0xf0_u32, 1_u32));
    assert_eq!((node.mode(), node.is_group(), node.descendants().count()), (Mode::Single, false, 0));
    assert!(table.nodes().any(|node| matches!(node.mode(), Mode::Block | Mode::Port)));
    assert!(match node.permission() {
        Permission::ReadWrite => true,
        Permission::Read | Permission::Write => false,
    });
    let fault: FileError = Table::load("/nonexistent").unwrap_err();
    assert!(fault.path() == Path::new("/nonexistent") && fault.line().is_none() && !fault.cause().is_empty());

    let board = Board::from_connections(&connections, "a")?;
    assert_eq!((board.name(), board.uri(), board.protocol()), ("a", device.uri().to_owned(), "ipbus-2.0"));
    assert!(Board::new(device.uri())?.with_table(table.clone()).table().is_some());
    Ok(board)
}

fn plans(folder: &Path, gateway: &mut Gateway) -> Checked {
    let path = folder.join("plan.toml");
    let plan: Plan = Plan::load_with(&path, Connections::load(folder.join("connections.xml"))?)?;
    assert!(plan.warnings().is_empty() && plan.boards().len() == Plan::load(&path)?.boards().len());
    assert!(
        plan.stages().all(|StageSummary { name, boards, operations, .. }| !name.is_empty() && boards <= operations)
    );
    let stopped: PlanReport = plan.run_observed(gateway, |progress| {
        let &Progress { stage, name, boards, boards_ended, boards_failed, fraction, .. } = progress;
        assert!(stage + boards_ended + boards_failed < boards && !name.is_empty() && fraction == 0.0);
        ControlFlow::Break(())
    })?;
    assert!(stopped.outcome() == Outcome::NotRun && stopped.failure().is_some());
    let (_, BoardReport { outcome, uri, stop, .. }): (&str, _) = stopped.boards().next().unwrap();
    let Stop { stage: _, step, line, context: _, register: _, address, cause, message, .. } = stop.clone().unwrap();
    assert_eq!((*outcome, step, address, cause), (Outcome::NotRun, 1_usize, None::<u64>, Some(Cause::Cancelled)));
    assert!(line > 0_usize && !message.is_empty() && !uri.is_empty());
    let report = plan.run(gateway)?;
    let mut values = report.boards().flat_map(|(_, board)| &board.values);
    assert!(values.any(|(_, value)| matches!(value, Value::Word(_) | Value::Block(_)) && !value.words().is_empty()));
    assert!(report.elapsed() > Duration::ZERO && report.to_json().starts_with('{'));
    Ok(())
}

fn single_operations(gateway: &mut Gateway, board: &Board) -> Checked {
    assert_eq!(gateway.board(&board.uri())?.uri(), board.uri());
    assert_eq!(gateway.write_block(board, "ram", &[1, 2, 3])?, Outcome::Done);
    assert!(gateway.write(board, &"ctrl.mode".to_owned(), 5)?.is_success());
    assert_eq!(gateway.read(board, Register::parse("ctrl.mode", board).look_up(board)?)?, 5_u32);
    assert_eq!(gateway.modify(board, 0, Change::Add(1))?, Some(1_u32));
    assert_eq!(gateway.read_block(board, Register::from(2).falling(), 3)?, [3, 2, 2]);
    let mut words = [0; 2];
    gateway.read_block_into(board, Register::from(2).fifo(), &mut words)?;
    assert_eq!(words, [3, 3]);
    let refused = gateway.read(board, Register::from(0).configuration().bytes(1));
    assert!(matches!(
        refused,
        Err(Error::Input(_)
            | Error::File(_)
            | Error::QueueFull
            | Error::Disconnected
            | Error::Forked
            | Error::System(_))
    ));

    gateway.subscribe(board)?;
    let fields =
        |came: Interrupt| -> (Board, u64, Option<u64>, u32) { (came.board, came.value, came.address, came.lost) };
    assert!(gateway.wait_interrupt(Some(Duration::ZERO)).map(fields).is_none());
    gateway.unsubscribe(board)
}

fn jobs(gateway: &mut Gateway, board: &Board) -> Checked {
    let mut job = Job::new(board);
    assert!(
        job.timeout(10 * SECOND)
            .pipelined(false)
            .emulate_modify(true)
            .repeatable(false)
            .unchecked_writes(false)
            .is_empty()
    );
    job.write_block(0, Words::from(&[7, 8]))?;
    job.verify(0, vec![7, 8])?;
    job.verify(0, Arc::<[u32]>::from([7]))?;
    job.write(2, Change::Xor(1).apply(8))?;
    job.modify(2, Change::Bits { and: !0, or: 0 })?;
    job.delay(Duration::ZERO)?;
    job.fence()?;
    let wait: Step = job.wait_until(0, Condition::Masked { mask: 1, equals: 1 }, SECOND)?;
    let (word, block, group): (_, _, Vec<(String, Step)>) =
        (job.read(2)?, job.read_block(0, 2)?, job.read_group("ctrl")?);
    assert!(
        [Condition::Below(8), Condition::Above(6), Condition::Less(8), Condition::Greater(-1)]
            .iter()
            .all(|it| it.holds(7))
    );
    let test = job.test(0, Condition::Equals(0))?;
    job.validate()?;

    let ticket: Ticket = gateway.submit(&job)?;
    let _ = (gateway.prepare_to_poll(), gateway.as_fd(), u64::from(ticket));
    assert!(gateway.open_jobs() == 1 && gateway.is_connected() && gateway.status_json()?.starts_with('{'));
    let report: Report = gateway.wait(None).unwrap();
    assert_eq!((report.ticket(), report.board().name(), report.outcome().name()), (ticket, "a", "failed"));
    assert_eq!((report.value(word), report.words(block), report.value(group[1].1)), (Some(9), &[7, 8][..], Some(5)));
    assert_eq!(
        (report.tries(wait), report.outcome_of(test), report.cause_of(test).map(Cause::name)),
        (1_u32, Outcome::Failed, Some("mismatch"))
    );
    let failure: Failure = report.failure().unwrap();
    assert!(failure.reason().contains("0x00000007"));
    let Failure { board: _, outcome, cause, step, register, address, words_done, words_after, value, words, .. } =
        failure;
    assert_eq!((cause, step, register, address), (Some(Cause::Mismatch), test.index(), None::<String>, Some(0_u64)));
    assert_eq!((words_done + words_after, value, words, job.len()), (0_u32, Some(7_u32), Vec::<u32>::new(), step + 1));
    assert!(match outcome {
        Outcome::Failed => true,
        Outcome::Done | Outcome::Unconfirmed | Outcome::NotRun | Outcome::Unknown => false,
    });
    gateway.cancel();
    assert!(matches!(gateway.run(&job.clone())?.into_result(), Err(Error::Job(_))));
    assert_eq!(gateway.run_all([&job, &job]).len(), 2);
    Ok(())
}

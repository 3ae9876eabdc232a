// Meanings, audits, snapshots, chips' files and progress, through the C++ and so the C interface.

#include <cassert>
#include <crateway.hpp>
#include <iostream>

int main() {
  auto gateway = crateway::Gateway::connect();
  crateway::Connections connections("connections.xml");
  auto board = connections.board("b0");
  assert(board.node("ctrl.soft_rst").kind == "action" && board.node("sysmon.vcc").unit == "V");
  assert(board.convert("sfp.temperature", gateway.read(board, "sfp.temperature")) == -10.5);
  assert(board.severity("sysmon.temp", gateway.read(board, "sysmon.temp")) == 1);

  auto sfp = crateway::Chip::named(board, "sfp");
  gateway.chip_apply(board, sfp, "chip.csv", true);
  assert(gateway.chip_modify(board, sfp, 20, {CRATEWAY_ADD, 1}) == 0x102 && gateway.chip_read_value(board, sfp, 20) == 0x103);

  crateway::Plan plan("run.toml", crateway::PlanOptions().add("stage", "configure").add("boards", "b0"));
  std::string ended;
  plan.run(gateway, [&](const crateway::Progress &progress) { if (progress.boards_ended) ended = progress.name; }).check();
  assert(ended == "configure" && plan.audit(gateway).agreeing == 1);
  try {
    (void)plan.run(gateway, [](const crateway::Progress &) { throw std::logic_error("stop"); });
    return 1;
  } catch (const std::logic_error &) {
  }

  crateway::Snapshot::take(gateway, {board}, {{"ctrl", "link"}, {}, false}).save("old.csv");
  auto old = crateway::Snapshot::load("old.csv");
  assert(old.value("b0", "link") == 8u && !old.value("b0", "events"));
  gateway.write(board, "ctrl.mode", 7);
  for (const auto &findings : {plan.audit(gateway), old.diff(old.retake(gateway, {board})), old.restore(gateway, {board})}) {
    const auto &last = findings.differences.back();
    assert(last.register_name == "ctrl.mode" && last.expected == 1u && last.found == 7u);
  }
  assert(gateway.read(board, "ctrl.mode") == 1 && old.diff(old).left_out.size() == 1);
  try {
    old.restore(gateway, {connections.board("b1")});
    return 1;
  } catch (const crateway::NotRunError &) {
  }
  std::cout << "passed\n";
}

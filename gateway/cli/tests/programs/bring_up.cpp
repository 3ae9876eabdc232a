// Nodes, chips and a plan's options, through the C++ and so the C interface.

#include <cassert>
#include <crateway.hpp>
#include <iostream>

int main() {
  auto gateway = crateway::Gateway::connect();
  auto board = crateway::Connections("connections.xml").board("crate01.slot01");
  assert(board.children("channels").size() == 4 && board.find(".*gain", "channels").at(3).mask == 0xf0);
  assert(board.node("channels").firmware_info.at("width") == "3" && board.node("id").permission == "READ");
  gateway.write(board.subtree("channels.ch1"), "threshold", 9);
  assert(gateway.read(board, 0x103) == 9);

  auto settings = crateway_chip_defaults();
  settings.prescale = 64;
  auto prom = crateway::Chip::i2c(board, "io.uid_i2c", 0x50, settings);
  gateway.chip_write(board, prom, 0xfd, {5});
  assert(gateway.chip_read(board, prom, 0xfd, 3) == crateway::Bytes({5, 1, 17}));
  try {
    gateway.chip_read(board, crateway::Chip::i2c(board, "io.uid_i2c", 0x51), 0);
    return 1;
  } catch (const crateway::FailedError &error) {
    assert(error.cause == "no_acknowledge");
  }

  crateway::Plan plan("bring-up.toml", crateway::PlanOptions().add("except", "*02"));
  assert(plan.boards().size() == 1);
  plan.run(gateway).check();
  std::cout << "passed\n";
}

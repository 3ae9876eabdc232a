// Timing messages and groups, through the C++ and so the C interface: URI

#include <cassert>
#include <crateway.hpp>
#include <iostream>

using crateway::Outcome;

int main(int, char **arguments) {
  auto gateway = crateway::Gateway::connect();
  crateway::Board board(arguments[1]);
  uint64_t now = gateway.timing_now(board), minute = 60000000000;
  auto outcomes = gateway.timing_send(board, {{1, 0, now + 2 * minute}, {2, 0, now}, {3, 0, now + minute}});
  assert(outcomes == std::vector({Outcome::done, Outcome::not_run, Outcome::done}));

  crateway::Job job(board);
  job.begin_group();
  for (uint32_t word : {0, 7, 0, 0, 0, 0, 0, 0}) job.write(0x7ffffff0, word);
  job.end_group();
  gateway.run(job).check();

  gateway.timing_arm(board, 0);
  gateway.write(board, "sdb:651:10051981+8", 1);
  assert(gateway.timing_latch(board, 0) > now && !gateway.timing_latch(board, 0));
  std::cout << "passed\n";
}

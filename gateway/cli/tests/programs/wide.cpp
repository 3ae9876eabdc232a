// A LiteX register of 64 bits, through the C++ and so the C interface: URI

#include <cassert>
#include <crateway.hpp>
#include <iostream>

int main(int, char **arguments) {
  auto gateway = crateway::Gateway::connect();
  crateway::Board board(arguments[1], "csr-64-bit-register.csv");
  gateway.write(board, "dma_base", 0x40000000);
  assert(gateway.read_block(board, "dma_base", 2) == crateway::Words({0, 0x40000000}));
  assert(gateway.read(board, "dma_base") == 0x40000000);

  gateway.write_u64(board, "dma_base", 0x100000002);
  assert(gateway.read_u64(board, "dma_base") == 0x100000002);
  try {
    gateway.read(board, "dma_base");
    return 1;
  } catch (const crateway::FailedError &error) {
    assert(error.cause == "too_wide");
  }

  crateway::Job job(board);
  job.write_u64("dma_base", 0x300000004);
  crateway::Step read = job.read("dma_base");
  auto report = gateway.run(job).check();
  assert(report.value_u64(read) == 0x300000004 && !report.value(read));
  std::cout << "passed\n";
}

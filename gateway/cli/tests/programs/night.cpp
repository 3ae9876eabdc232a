// Reservations and resets, through the C++ and so the C interface: URI of a board that has had no packet yet

#include <cassert>
#include <crateway.hpp>
#include <iostream>

int main(int, char **arguments) {
  auto gateway = crateway::Gateway::connect();
  crateway::Board board(arguments[1]);
  gateway.subscribe_to_resets(board);
  assert(gateway.wait_interrupt(std::chrono::seconds(20))->is_reset);
  gateway.reserve({board}, std::chrono::minutes(5), "from C++");
  gateway.write(board, 1, 1);
  gateway.release({board});
  std::cout << "passed\n";
}

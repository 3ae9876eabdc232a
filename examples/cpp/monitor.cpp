// Configures a crate, then monitors it: monitor PLAN ROUNDS

#include <crateway.hpp>
#include <iostream>
#include <map>
#include <thread>

using namespace std::chrono_literals;

// All boards are asked at once, so a dead one delays no other.
static void monitor(crateway::Gateway &gateway, const std::vector<crateway::Board> &boards) {
  std::map<uint64_t, std::pair<crateway::Step, crateway::Step>> steps;
  for (const auto &board : boards) {
    crateway::Job job(board);
    crateway::Step enable = job.read("ctrl.enable"), delay = job.read("trigger_delay");
    steps.insert({gateway.submit(job), {enable, delay}});
  }
  while (auto report = gateway.wait()) {
    if (report->outcome() == crateway::Outcome::done) {
      auto [enable, delay] = steps.at(report->ticket());
      std::cout << report->board() << " enable=" << *report->value(enable) << " delay=" << *report->value(delay) << "\n";
    } else {
      std::cerr << report->failure() << "\n";
    }
  }
}

int main(int count, char **arguments) try {
  if (count != 3) {
    std::cerr << "usage: monitor PLAN ROUNDS\n";
    return 2;
  }
  const crateway::Plan plan(arguments[1]);
  auto gateway = crateway::Gateway::connect();
  plan.run(gateway).check();
  std::cout << "configured " << plan.boards().size() << " boards\n";

  for (int round = 0; round < std::stoi(arguments[2]); round++) {
    if (!gateway.is_connected()) gateway.reconnect();
    monitor(gateway, plan.boards());
    std::this_thread::sleep_for(100ms);
  }
} catch (const crateway::UnknownError &error) {
  std::cerr << "look before you try again: " << error.what() << "\n";
  return 3;
} catch (const std::exception &error) {
  std::cerr << error.what() << "\n";
  return 1;
}

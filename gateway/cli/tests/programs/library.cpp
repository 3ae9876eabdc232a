// Uses libcrateway through both its headers: IPBUS_URI DEAD_URI TABLE. It prints nothing but "passed".

#include <dirent.h>
#include <poll.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cassert>
#include <crateway.hpp>
#include <cstring>
#include <fstream>
#include <iostream>
#include <numeric>
#include <thread>

using namespace crateway;
using namespace std::chrono_literals;

enum { COUNTER = 0x1000, FIFO = 0x1001, BUS_ERROR = 0x400, RAM = 0x10000 };

template <class Exception, class Call>
Exception thrown(Call call) {
  try {
    call();
  } catch (const Exception &error) {
    return error;
  }
  abort();
}

static bool says(const std::string &text, const char *words) { return text.find(words) != std::string::npos; }

static std::vector<std::string> entries(const char *path) {
  std::vector<std::string> names;
  DIR *folder = opendir(path);
  while (dirent *entry = readdir(folder)) {
    if (entry->d_name[0] != '.') names.push_back(entry->d_name);
  }
  closedir(folder);
  return names;
}

static std::string field(const std::string &thread, const std::string &name) {
  std::ifstream status("/proc/self/task/" + thread + "/status");
  for (std::string line; std::getline(status, line);) {
    if (line.rfind(name + ":\t", 0) == 0) return line.substr(name.size() + 2);
  }
  abort();
}

static void operations(Gateway &gateway, const Board &board, const Board &dead) {
  assert(gateway.write(board, "ctrl.mode", 5) == Outcome::done && gateway.read(board, 0) == 0x50);
  Words words(5000);
  std::iota(words.begin(), words.end(), 7);
  gateway.write_block(board, "lut", words);
  assert(gateway.read_block(board, RAM, words.size()) == words);
  assert((gateway.read_block(board, Register(RAM + 2).falling(), 3) == Words{9, 8, 7}));

  gateway.write_block(board, Register(FIFO).fifo(), {1, 2, 3});
  assert((thrown<FailedError>([&] { gateway.read_block(board, "readout.fifo", 5); }).words == Words{1, 2, 3}));
  assert(says(thrown<NotRunError>([&] { gateway.read(dead, 0); }).what(), "does not answer"));
  assert(thrown<Error>([&] { gateway.write(board, "ctrl.mode", 8); }).status == CRATEWAY_BAD_INPUT);

  Job job(board);
  Step old = job.modify(RAM, {CRATEWAY_ADD, 3}), block = job.read_block("lut", 2);
  job.wait_until("uptime", {CRATEWAY_ABOVE, 3}, 1s);
  job.verify(RAM, {10, 8});
  job.delay(1ms);
  job.fence();
  Step test = job.test("ctrl.mode", {CRATEWAY_EQUALS, 4}), after = job.write(1, 1);
  uint64_t ticket = gateway.submit(job);
  while (gateway.prepare_to_poll()) {
    pollfd descriptor{gateway.fd(), POLLIN, 0};
    assert(poll(&descriptor, 1, 20000) == 1);
  }
  Report report = *gateway.wait(0us);
  assert(report.ticket() == ticket && report.value(old) == 7u && (report.words(block) == Words{10, 8}));
  assert(report.value(test) == 5u && report.outcome_of(after) == Outcome::not_run && report.cause() == "mismatch");
  assert(says(thrown<FailedError>([&] { report.check(); }).what(), "ctrl.mode"));
  static_assert(!std::is_convertible_v<Step, uint32_t> && !std::is_constructible_v<bool, Step>);
  Step foreign = Job(board).read(0);
  assert(says(thrown<Error>([&] { report.value(foreign); }).what(), "another job") && report.value(report.step(0)) == 7u);
  assert(!gateway.wait() && !gateway.wait_interrupt(1ms) && says(gateway.status_json(), "jobs_done"));
}

static void details_and_cancelling(Gateway gateway, const Board &board) {
  FailedError error = thrown<FailedError>([&] { gateway.write_block(board, BUS_ERROR - 3, Words(5)); });
  assert(error.cause == "bus_error" && error.words_done == 3 && error.words_after == 0 && error.address == uint64_t(BUS_ERROR));
  assert(thrown<Error>([&] { gateway.read(board, "nothing"); }).status == CRATEWAY_BAD_INPUT && !crateway_last_details());
  thrown<Error>([] { Register(0).bytes(0); });
  thrown<Error>([&] { Job(board, 0, 2h); });

  Job job(board);
  job.write(1, 1);
  job.delay(600s);
  gateway.submit(job);
  assert(!gateway.wait(-1us));
  gateway.cancel();
  assert(gateway.wait()->cause() == "cancelled");
  int asked = 0;
  gateway.cancel_when([&] { return ++asked > 2; });
  assert(gateway.run(job).cause() == "cancelled" && asked == 3);
  std::ofstream("slow.toml") << "[[stage]]\nboards = '" << board.name() << "'\nsteps = [{ sleep = '600s' }]";
  assert(says(Plan("slow.toml").run(gateway).failure_of(0), "cancelled"));
}

static void misuse(Gateway &gateway, const Board &board) {
  uint32_t value;
  crateway_report *report = reinterpret_cast<crateway_report *>(&value);
  assert(crateway_read(nullptr, board.get(), crateway_at(0), &value) == CRATEWAY_BAD_INPUT);
  assert(says(crateway_last_error(), "the gateway is NULL"));
  assert(crateway_read(gateway.get(), board.get(), crateway_at(COUNTER), nullptr) == CRATEWAY_BAD_INPUT);
  assert(crateway_read(gateway.get(), board.get(), crateway_named("\xff"), &value) == CRATEWAY_BAD_INPUT);
  assert(crateway_read(gateway.get(), board.get(), {nullptr, 0, 64, 0}, &value) == CRATEWAY_BAD_INPUT);
  assert(crateway_read_block(gateway.get(), board.get(), crateway_at(0), &value, SIZE_MAX, nullptr) == CRATEWAY_BAD_INPUT);
  assert(crateway_run(gateway.get(), nullptr, &report) == CRATEWAY_BAD_INPUT && !report);
  assert(!crateway_report_value(nullptr, 0, &value) && !crateway_plan_board(nullptr, 0));
  crateway_close(nullptr);
  assert(thrown<Error>([] { Gateway::connect("/nonexistent"); }).status == CRATEWAY_NO_GATEWAY);

  // A program that ignores a status must not run a job with a step missing.
  Job job(board);
  crateway_job_write(job.get(), crateway_named("no.such.register"), 1);
  job.write(1, 99);
  assert(says(thrown<Error>([&] { gateway.run(job).check(); }).what(), "step 0") && gateway.read(board, 1) != 99);
}

static void threads(Gateway &gateway, const Board &board) {
  gateway.write(board, 2, 0);
  std::vector<std::thread> all;
  for (int index = 0; index < 4; index++) {
    all.emplace_back([own = gateway.clone(), board]() mutable {
      Job job(board);
      job.modify(2, {CRATEWAY_ADD, 1});
      for (int round = 0; round < 500; round++) own.run(job).check();
    });
  }
  for (auto &thread : all) thread.join();
  assert(gateway.read(board, 2) == 2000);
}

static void forks(Gateway &gateway, const Board &board, bool is_embedded) {
  Job job(board);
  job.delay(100ms);
  Step id = job.read("id");
  gateway.submit(job);
  pid_t child = fork();
  if (child == 0) {
    assert(gateway.wait()->outcome() == Outcome::unknown);
    assert(says(thrown<Error>([&] { gateway.read(board, 0); }).what(), "fork"));
    assert(crateway_reconnect(gateway.get()) == (is_embedded ? CRATEWAY_DISCONNECTED : CRATEWAY_DONE));
    assert(is_embedded || gateway.read(board, "id") == 0x1badcafe);
    { Gateway closed = std::move(gateway); }
    _exit(0);
  }
  int status;
  assert(waitpid(child, &status, 0) == child && status == 0);
  assert(gateway.wait()->value(id) == 0x1badcafeu);
}

static void embedded_is_a_guest(const Board &board) {
  std::string self = std::to_string(getpid()), caught = field(self, "SigCgt"), ignored = field(self, "SigIgn");
  size_t descriptors = entries("/proc/self/fd").size();
  {
    Gateway gateway = Gateway::embed();
    assert(gateway.read(board, "id") == 0x1badcafe);
    assert(field(self, "SigCgt") == caught && field(self, "SigIgn") == ignored && std::stoull(field(self, "SigBlk"), 0, 16) == 0);
    assert(entries("/proc/self/task").size() == 3);
    for (const auto &thread : entries("/proc/self/task")) {
      assert(field(thread, "Cpus_allowed") == field(self, "Cpus_allowed") && field(thread, "CapEff") == field(self, "CapEff"));
      assert(thread == self || std::stoull(field(thread, "SigBlk"), 0, 16) >> (SIGINT - 1) & 1);
    }
    forks(gateway, board, true);
  }
  assert(entries("/proc/self/fd").size() == descriptors);
  // A thread that has been joined stays listed for a moment.
  while (entries("/proc/self/task").size() > 1) std::this_thread::yield();
}

int main(int, char **arguments) {
  alarm(100);
  const Board board(arguments[1], arguments[3]), dead(arguments[2]);
  {
    Gateway gateway = Gateway::connect();
    operations(gateway, board, dead);
    details_and_cancelling(gateway.clone(), board);
    misuse(gateway, board);
    threads(gateway, board);
    forks(gateway, board, false);
  }
  embedded_is_a_guest(board);
  std::cout << "passed\n";
}

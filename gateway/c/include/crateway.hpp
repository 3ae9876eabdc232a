// libcrateway for C++17: the handles of crateway.h with RAII, and exceptions in place of statuses.
// The rules for threads and fork are those of crateway.h.

#ifndef CRATEWAY_HPP
#define CRATEWAY_HPP

#include <chrono>
#include <exception>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

#include "crateway.h"

namespace crateway {

using Duration = std::chrono::microseconds;
using Bytes = std::vector<uint8_t>;
using Words = std::vector<uint32_t>;
inline constexpr Duration forever{CRATEWAY_FOREVER};

enum class Outcome { done, unconfirmed, not_run, failed, unknown };

// Unless it is a JobError, nothing was sent.
struct Error : std::runtime_error {
  Error(crateway_status code, const char *text) : std::runtime_error(text), status(code) {}
  crateway_status status;
};
struct JobError : Error {
  JobError(crateway_status code, const char *text, const crateway_details *details) : Error(code, text) {
    if (!details) return;
    cause = details->cause;
    step = details->step;
    words_done = details->words_done;
    words_after = details->words_after;
    if (details->has_address) address = details->address;
  }
  // As in crateway_details. A plan's report has these for each board instead.
  std::string cause;
  size_t step = 0, words_done = 0, words_after = 0;
  std::optional<uint64_t> address;
  // What a block read had transferred before it failed. From a FIFO, every word that was taken.
  Words words;
};
struct NotRunError : JobError { using JobError::JobError; };
struct FailedError : JobError { using JobError::JobError; };
struct UnknownError : JobError { using JobError::JobError; };

namespace detail {

inline Outcome check(crateway_status status, const char *text = nullptr, const crateway_details *details = nullptr) {
  if (crateway_succeeded(status)) return Outcome(status);
  if (!text) {
    text = crateway_last_error();
    details = crateway_last_details();
  }
  if (status == CRATEWAY_NOT_RUN) throw NotRunError(status, text, details);
  if (status == CRATEWAY_FAILED) throw FailedError(status, text, details);
  if (status == CRATEWAY_UNKNOWN) throw UnknownError(status, text, details);
  throw Error(status, text);
}

inline Outcome outcome(crateway_status status) {
  if (status < 0) throw std::out_of_range("there is no such step or board");
  return Outcome(status);
}

inline const char *or_null(const std::string &text) { return text.empty() ? nullptr : text.c_str(); }
inline std::string or_empty(const char *text) { return text ? text : ""; }

// Calls a function that returns a handle through its last argument, and throws if there is none.
template <class T, class Function, class... Arguments>
std::shared_ptr<T> make(void (*release)(T *), Function function, Arguments... arguments) {
  T *handle = nullptr;
  crateway_status status = function(arguments..., &handle);
  if (!handle) check(status);
  return {handle, release};
}

}  // namespace detail

// An address or a name converts into one.
class Register {
 public:
  template <class Integer, class = std::enable_if_t<std::is_integral_v<Integer> || std::is_enum_v<Integer>>>
  Register(Integer address) : place_(crateway_at(uint64_t(address))) {}
  Register(std::string name) : name_(std::move(name)), place_(crateway_at(0)) {}
  Register(const char *name) : Register(std::string(name)) {}

  Register fifo() const { return with(CRATEWAY_FIFO, place_.bytes); }
  Register falling() const { return with(CRATEWAY_FALLING, place_.bytes); }
  Register configuration() const { return with(CRATEWAY_CONFIGURATION, place_.bytes); }
  Register bytes(uint32_t enables) const {
    // In C, 0 stands for all of them.
    if (enables == 0) throw Error(CRATEWAY_BAD_INPUT, "at least one byte must be enabled");
    return with(0, enables);
  }
  operator crateway_register() const { return {name_ ? name_->c_str() : nullptr, place_.address, place_.flags, place_.bytes}; }

 private:
  Register with(uint32_t flag, uint32_t enables) const {
    Register changed = *this;
    changed.place_.flags |= flag;
    changed.place_.bytes = enables;
    return changed;
  }
  std::optional<std::string> name_;
  crateway_register place_;
};

// Such as {CRATEWAY_ADD, 1} and {CRATEWAY_EQUALS, 1}.
struct Change { uint32_t kind, a, b = 0; };
struct Condition { uint32_t kind, a, b = 0; };

// As crateway_node.
struct Node {
  explicit Node(const crateway_node &node)
      : path(node.path), id(node.id), address(node.address), mask(node.mask), size(node.size), mode(node.mode),
        permission(node.permission), tags(node.tags), description(node.description), kind(node.kind), unit(node.unit) {
    for (auto pair = node.parameters; *pair; pair += 2) parameters[pair[0]] = pair[1];
    for (auto pair = node.firmware_info; *pair; pair += 2) firmware_info[pair[0]] = pair[1];
  }
  std::string path, id;
  uint64_t address;
  uint32_t mask, size;
  std::string mode, permission, tags, description, kind, unit;
  std::map<std::string, std::string> parameters, firmware_info;
};

class Board {
 public:
  explicit Board(const std::string &uri, const std::string &table = "")
      : handle_(detail::make(crateway_board_free, crateway_board_new, uri.c_str(), detail::or_null(table))) {}
  explicit Board(std::shared_ptr<const crateway_board> handle) : handle_(std::move(handle)) {}
  std::string name() const { return detail::or_empty(crateway_board_name(get())); }
  // An empty path is the root's.
  Node node(const std::string &path = "") const { return nodes(crateway_board_node, path.c_str()).at(0); }
  std::vector<Node> children(const std::string &path = "") const { return nodes(crateway_board_children, path.c_str()); }
  // Those below `path` whose path from there matches a regular expression whole.
  std::vector<Node> find(const std::string &pattern, const std::string &path = "") const {
    return nodes(crateway_board_find, path.c_str(), pattern.c_str());
  }
  // The same board, with register names that count from this node.
  Board subtree(const std::string &path) const {
    return Board(detail::make(crateway_board_free, crateway_board_subtree, get(), path.c_str()));
  }
  // A raw value of this register in its unit, by the register file or the table's tags.
  double convert(const std::string &name, uint64_t raw) const {
    double value = 0;
    detail::check(crateway_board_convert(get(), name.c_str(), raw, &value, nullptr));
    return value;
  }
  // 0 within its limits, 1 for a warning, and 2 for an alarm.
  int severity(const std::string &name, uint64_t raw) const {
    int32_t severity = 0;
    detail::check(crateway_board_convert(get(), name.c_str(), raw, nullptr, &severity));
    return severity;
  }
  const crateway_board *get() const { return handle_.get(); }

 private:
  template <class Function, class... Arguments>
  std::vector<Node> nodes(Function function, Arguments... arguments) const {
    auto list = detail::make(crateway_nodes_free, function, get(), arguments...);
    std::vector<Node> all;
    while (const crateway_node *node = crateway_nodes_at(list.get(), all.size())) all.emplace_back(*node);
    return all;
  }
  std::shared_ptr<const crateway_board> handle_;
};

// Start from crateway_chip_defaults().
using ChipSettings = crateway_chip_settings;

// A chip behind an OpenCores master, for Gateway::chip_read and chip_write.
class Chip {
 public:
  static Chip i2c(const Board &board, const Register &master, uint8_t address, ChipSettings settings = crateway_chip_defaults()) {
    return Chip(detail::make(crateway_chip_free, crateway_chip_i2c, board.get(), crateway_register(master), address, settings));
  }
  static Chip spi(const Board &board, const Register &master, uint8_t select, ChipSettings settings = crateway_chip_defaults()) {
    return Chip(detail::make(crateway_chip_free, crateway_chip_spi, board.get(), crateway_register(master), select, settings));
  }
  // The [device.NAME] of the board's register file.
  static Chip named(const Board &board, const std::string &name) {
    return Chip(detail::make(crateway_chip_free, crateway_chip_named, board.get(), name.c_str()));
  }
  const crateway_chip *get() const { return handle_.get(); }

 private:
  explicit Chip(std::shared_ptr<crateway_chip> handle) : handle_(std::move(handle)) {}
  std::shared_ptr<crateway_chip> handle_;
};

// See crateway_timing_send.
struct TimingMessage { uint64_t id, parameter, deadline; };
struct TimingOptions {
  std::optional<Board> clock;
  Duration lead{1000}, ahead = forever;
};

class Connections {
 public:
  explicit Connections(const std::string &path)
      : handle_(detail::make(crateway_connections_free, crateway_connections_load, path.c_str())) {}
  std::vector<std::string> ids() const {
    std::vector<std::string> all;
    while (const char *id = crateway_connections_id(handle_.get(), all.size())) all.push_back(id);
    return all;
  }
  Board board(const std::string &id) const {
    return Board(detail::make(crateway_board_free, crateway_board_from_connections, handle_.get(), id.c_str()));
  }

 private:
  std::shared_ptr<crateway_connections> handle_;
};

// Names one operation of a job in that job's report. It is no number, so it cannot be taken for a value.
class Step {
 public:
  // Its place in the job, from 0, as JobError::step gives it.
  size_t index() const { return index_; }

 private:
  friend class Job;
  friend class Report;
  Step(uint64_t job, size_t index) : job_(job), index_(index) {}
  uint64_t job_;
  size_t index_;
};

class Job {
 public:
  explicit Job(const Board &board, uint32_t options = 0, Duration timeout = forever)
      : handle_(detail::make(crateway_job_free, crateway_job_new, board.get(), options, timeout.count())) {}
  Job(Job &&) = default;
  Job &operator=(Job &&) = default;

  Step read(const Register &at) { return added(crateway_job_read(get(), at)); }
  Step read_block(const Register &at, size_t count) { return added(crateway_job_read_block(get(), at, count)); }
  Step write(const Register &at, uint32_t value) { return added(crateway_job_write(get(), at, value)); }
  Step write_u64(const Register &at, uint64_t value) { return added(crateway_job_write_u64(get(), at, value)); }
  Step write_block(const Register &at, const Words &words) {
    return added(crateway_job_write_block(get(), at, words.data(), words.size()));
  }
  Step verify(const Register &at, const Words &words) {
    return added(crateway_job_verify(get(), at, words.data(), words.size()));
  }
  Step modify(const Register &at, Change change) {
    return added(crateway_job_modify(get(), at, change.kind, change.a, change.b));
  }
  Step test(const Register &at, Condition condition) {
    return added(crateway_job_test(get(), at, condition.kind, condition.a, condition.b));
  }
  Step wait_until(const Register &at, Condition condition, Duration timeout) {
    return added(crateway_job_wait_until(get(), at, condition.kind, condition.a, condition.b, timeout.count()));
  }
  Step delay(Duration duration) { return added(crateway_job_delay(get(), duration.count())); }
  Step fence() { return added(crateway_job_fence(get())); }
  // No other client's packet comes between the steps of a group.
  void begin_group() { detail::check(crateway_job_begin_group(get())); }
  void end_group() { detail::check(crateway_job_end_group(get())); }
  crateway_job *get() const { return handle_.get(); }

 private:
  Step added(crateway_status status) const {
    detail::check(status);
    return {crateway_job_serial(get()), crateway_job_len(get()) - 1};
  }
  std::shared_ptr<crateway_job> handle_;
};

class Report {
 public:
  explicit Report(std::shared_ptr<crateway_report> handle) : handle_(std::move(handle)) {}
  uint64_t ticket() const { return crateway_report_ticket(get()); }
  std::string board() const { return detail::or_empty(crateway_report_board(get())); }
  Outcome outcome() const { return detail::outcome(crateway_report_outcome(get())); }
  Outcome outcome_of(Step step) const { return detail::outcome(crateway_report_outcome_of(get(), index_of(step))); }
  // Both are empty if the job succeeded.
  std::string failure() const { return detail::or_empty(crateway_report_failure(get())); }
  std::string cause() const { return crateway_report_details(get()) ? crateway_report_details(get())->cause : ""; }
  // Throws unless the job is done or unconfirmed.
  Report check() const {
    detail::check(crateway_report_outcome(get()), crateway_report_failure(get()), crateway_report_details(get()));
    return *this;
  }
  std::optional<uint32_t> value(Step step) const {
    uint32_t word;
    return crateway_report_value(get(), index_of(step), &word) ? std::optional(word) : std::nullopt;
  }
  std::optional<uint64_t> value_u64(Step step) const {
    uint64_t number;
    return crateway_report_value_u64(get(), index_of(step), &number) ? std::optional(number) : std::nullopt;
  }
  Words words(Step step) const {
    size_t count;
    const uint32_t *first = crateway_report_words(get(), index_of(step), &count);
    return Words(first, first + count);
  }
  // The step at this place of its job, for a report whose job is no longer at hand.
  Step step(size_t index) const {
    detail::outcome(crateway_report_outcome_of(get(), index));
    return {crateway_report_job_serial(get()), index};
  }
  const crateway_report *get() const { return handle_.get(); }

 private:
  size_t index_of(Step step) const {
    if (step.job_ != crateway_report_job_serial(get())) throw Error(CRATEWAY_BAD_INPUT, "this step is of another job than this report");
    return step.index_;
  }
  std::shared_ptr<crateway_report> handle_;
};

struct Interrupt {
  std::string board;
  uint64_t value;
  std::optional<uint64_t> address;
  uint32_t lost;
  // For subscribe_to_resets. It has no value.
  bool is_reset;
};

namespace detail {

inline std::vector<const crateway_board *> handles(const std::vector<Board> &boards) {
  std::vector<const crateway_board *> all;
  for (const Board &board : boards) all.push_back(board.get());
  return all;
}

}  // namespace detail

class Gateway {
 public:
  static Gateway connect(const std::string &socket = "") {
    return Gateway(detail::make(crateway_close, crateway_connect, detail::or_null(socket)));
  }
  static Gateway embed(const std::string &config = "") {
    return Gateway(detail::make(crateway_close, crateway_embed, detail::or_null(config)));
  }
  Gateway(Gateway &&) = default;
  Gateway &operator=(Gateway &&) = default;
  Gateway clone() const { return Gateway(detail::make(crateway_close, crateway_clone, get())); }
  void reconnect() { detail::check(crateway_reconnect(get())); }
  bool is_connected() const { return crateway_is_connected(get()); }

  uint32_t read(const Board &board, const Register &at) {
    uint32_t value = 0;
    detail::check(crateway_read(get(), board.get(), at, &value));
    return value;
  }
  Outcome write(const Board &board, const Register &at, uint32_t value) {
    return detail::check(crateway_write(get(), board.get(), at, value));
  }
  // For a LiteX register of more than 32 bits.
  uint64_t read_u64(const Board &board, const Register &at) {
    uint64_t value = 0;
    detail::check(crateway_read_u64(get(), board.get(), at, &value));
    return value;
  }
  Outcome write_u64(const Board &board, const Register &at, uint64_t value) {
    return detail::check(crateway_write_u64(get(), board.get(), at, value));
  }
  Words read_block(const Board &board, const Register &at, size_t count) {
    Words words(count);
    size_t done = 0;
    try {
      detail::check(crateway_read_block(get(), board.get(), at, words.data(), count, &done));
    } catch (JobError &error) {
      error.words.assign(words.data(), words.data() + done);
      throw;
    }
    return words;
  }
  Outcome write_block(const Board &board, const Register &at, const Words &words) {
    return detail::check(crateway_write_block(get(), board.get(), at, words.data(), words.size(), nullptr));
  }

  Bytes chip_read(const Board &board, const Chip &chip, uint32_t number, size_t count = 1) {
    Bytes bytes(count);
    detail::check(crateway_chip_read(get(), board.get(), chip.get(), number, bytes.data(), count));
    return bytes;
  }
  void chip_write(const Board &board, const Chip &chip, uint32_t number, const Bytes &bytes = {}) {
    detail::check(crateway_chip_write(get(), board.get(), chip.get(), number, bytes.data(), bytes.size()));
  }

  uint32_t chip_read_value(const Board &board, const Chip &chip, uint32_t number) {
    uint32_t value = 0;
    detail::check(crateway_chip_read_value(get(), board.get(), chip.get(), number, &value));
    return value;
  }
  void chip_write_value(const Board &board, const Chip &chip, uint32_t number, uint32_t value) {
    detail::check(crateway_chip_write_value(get(), board.get(), chip.get(), number, value));
  }
  // Returns the old value.
  uint32_t chip_modify(const Board &board, const Chip &chip, uint32_t number, Change change) {
    uint32_t old = 0;
    detail::check(crateway_chip_modify(get(), board.get(), chip.get(), number, change.kind, change.a, change.b, &old));
    return old;
  }
  // A file such as a ClockBuilder export, as a plan's apply step takes it.
  void chip_apply(const Board &board, const Chip &chip, const std::string &path, bool verify = false) {
    detail::check(crateway_chip_apply(get(), board.get(), chip.get(), path.c_str(), verify));
  }
  void timing_arm(const Board &board, uint32_t channel) { detail::check(crateway_timing_arm(get(), board.get(), channel)); }
  uint64_t timing_now(const Board &board) {
    uint64_t now = 0;
    detail::check(crateway_timing_now(get(), board.get(), &now));
    return now;
  }
  std::optional<uint64_t> timing_latch(const Board &board, uint32_t channel) {
    uint64_t stamp = 0;
    crateway_status status = crateway_timing_latch(get(), board.get(), channel, &stamp);
    if (status == CRATEWAY_NOTHING) return std::nullopt;
    detail::check(status);
    return stamp;
  }
  // What became of each message, in the order given.
  [[nodiscard]] std::vector<Outcome> timing_send(const Board &board, const std::vector<TimingMessage> &messages, const TimingOptions &options = {}) {
    std::vector<crateway_timing_message> records;
    for (const TimingMessage &message : messages) records.push_back({message.id, message.parameter, message.deadline, 0, {}});
    const crateway_board *clock = options.clock ? options.clock->get() : nullptr;
    crateway_status status = crateway_timing_send(get(), board.get(), records.data(), records.size(), clock,
                                                  options.lead.count(), options.ahead.count());
    if (status < 0) detail::check(status);
    std::vector<Outcome> outcomes;
    for (const crateway_timing_message &record : records) outcomes.push_back(Outcome(record.outcome));
    return outcomes;
  }

  // A job that fails still gives a report: see Report::check.
  [[nodiscard]] Report run(const Job &job) { return Report(detail::make(crateway_report_free, crateway_run, get(), job.get())); }
  uint64_t submit(const Job &job) {
    uint64_t ticket = 0;
    detail::check(crateway_submit(get(), job.get(), &ticket));
    return ticket;
  }
  // Empty if the timeout passes first, or if no job is open.
  [[nodiscard]] std::optional<Report> wait(Duration timeout = forever) {
    crateway_report *report = nullptr;
    crateway_status status = crateway_wait(get(), timeout.count(), &report);
    if (report) return Report({report, crateway_report_free});
    if (status != CRATEWAY_NOTHING && status != CRATEWAY_DISCONNECTED) detail::check(status);
    return std::nullopt;
  }
  size_t open_jobs() const { return crateway_open_jobs(get()); }
  void cancel() { crateway_cancel(get()); }
  // See crateway_cancel_when. It must not throw.
  void cancel_when(std::function<bool()> should_cancel) {
    should_cancel_ = std::make_unique<std::function<bool()>>(std::move(should_cancel));
    auto ask = [](void *function) noexcept { return (*static_cast<std::function<bool()> *>(function))(); };
    crateway_cancel_when(get(), ask, should_cancel_.get());
  }
  void set_spin(Duration spin) { detail::check(crateway_set_spin(get(), spin.count())); }
  int fd() const { return crateway_fd(get()); }
  bool prepare_to_poll() { return crateway_prepare_to_poll(get()); }

  void subscribe(const Board &board) { detail::check(crateway_subscribe(get(), board.get())); }
  void subscribe_to_resets(const Board &board) { detail::check(crateway_subscribe_to_resets(get(), board.get())); }
  void unsubscribe(const Board &board) { detail::check(crateway_unsubscribe(get(), board.get())); }
  std::optional<Interrupt> wait_interrupt(Duration timeout = forever) {
    crateway_interrupt came;
    crateway_status status = crateway_wait_interrupt(get(), timeout.count(), &came);
    if (status == CRATEWAY_NOTHING) return std::nullopt;
    detail::check(status);
    auto address = came.has_address ? std::optional(came.address) : std::nullopt;
    return Interrupt{came.board, came.value, address, came.lost, came.is_reset};
  }
  // Keeps other users from writing to these boards for so long, up to 30 days.
  void reserve(const std::vector<Board> &boards, Duration time, const std::string &why) {
    detail::check(crateway_reserve(get(), detail::handles(boards).data(), boards.size(), time.count(), why.c_str()));
  }
  void release(const std::vector<Board> &boards) {
    detail::check(crateway_release(get(), detail::handles(boards).data(), boards.size()));
  }
  std::string status_json() {
    const char *json = nullptr;
    detail::check(crateway_status_json(get(), &json));
    return json;
  }
  crateway_gateway *get() const { return handle_.get(); }

 private:
  explicit Gateway(std::shared_ptr<crateway_gateway> handle) : handle_(std::move(handle)) {}
  std::shared_ptr<crateway_gateway> handle_;
  std::unique_ptr<std::function<bool()>> should_cancel_;
};

// Its boards are numbered as those of Plan::boards are.
class PlanReport {
 public:
  explicit PlanReport(std::shared_ptr<crateway_plan_report> handle) : handle_(std::move(handle)) {}
  Outcome outcome() const { return detail::outcome(crateway_plan_report_outcome(get())); }
  Outcome outcome_of(size_t board) const { return detail::outcome(crateway_plan_report_outcome_of(get(), board)); }
  // Empty if the board succeeded.
  std::string failure_of(size_t board) const { return detail::or_empty(crateway_plan_report_failure_of(get(), board)); }
  // Throws unless every board is done or unconfirmed.
  PlanReport check() const {
    detail::check(crateway_plan_report_outcome(get()), crateway_plan_report_failure(get()));
    return *this;
  }
  std::string to_json() const { return detail::or_empty(crateway_plan_report_json(get())); }
  const crateway_plan_report *get() const { return handle_.get(); }

 private:
  std::shared_ptr<crateway_plan_report> handle_;
};

// Options of `crateway configure`, such as PlanOptions().add("boards", "crate01.*").add("set", "gain=3").
class PlanOptions {
 public:
  PlanOptions() : handle_(detail::make(crateway_plan_options_free, crateway_plan_options_new)) {}
  PlanOptions(PlanOptions &&) = default;
  PlanOptions &operator=(PlanOptions &&) = default;
  PlanOptions &add(const std::string &name, const std::string &value = "") {
    detail::check(crateway_plan_options_add(handle_.get(), name.c_str(), detail::or_null(value)));
    return *this;
  }
  const crateway_plan_options *get() const { return handle_.get(); }

 private:
  std::shared_ptr<crateway_plan_options> handle_;
};

// As crateway_difference. A value that is empty could not be read, or has more than 64 bits.
struct Difference {
  std::string board, register_name;
  std::optional<uint64_t> expected, found;
  std::string cause;
  size_t more_words;
};

// What an audit, a diff or a restore has found.
struct Findings {
  explicit Findings(const crateway_findings *findings) : agreeing(crateway_findings_agreeing(findings)) {
    while (const crateway_difference *it = crateway_findings_difference(findings, differences.size())) {
      auto value = [](bool is_there, uint64_t number) { return is_there ? std::optional(number) : std::nullopt; };
      differences.push_back({it->board, it->register_name, value(it->has_expected, it->expected),
                             value(it->has_found, it->found), detail::or_empty(it->cause), it->more_words});
    }
    while (const char *line = crateway_findings_left_out(findings, left_out.size())) left_out.push_back(line);
  }
  std::vector<Difference> differences;
  // For people: what was not looked at, and why.
  std::vector<std::string> left_out;
  // Of an audit.
  size_t agreeing;
};

// As those of `crateway snapshot`.
struct SnapshotOptions {
  std::vector<std::string> only, except;
  bool blocks = false;
};

class Snapshot {
 public:
  static Snapshot take(Gateway &gateway, const std::vector<Board> &boards, const SnapshotOptions &options = {}) {
    auto only = texts(options.only), except = texts(options.except);
    return Snapshot(detail::make(crateway_snapshot_free, crateway_snapshot_take, gateway.get(),
                                 detail::handles(boards).data(), boards.size(), only.data(), except.data(), options.blocks));
  }
  static Snapshot load(const std::string &path) {
    return Snapshot(detail::make(crateway_snapshot_free, crateway_snapshot_load, path.c_str()));
  }
  // Reads the registers that this one has again.
  Snapshot retake(Gateway &gateway, const std::vector<Board> &boards) const {
    return Snapshot(detail::make(crateway_snapshot_free, crateway_snapshot_retake, get(), gateway.get(),
                                 detail::handles(boards).data(), boards.size()));
  }
  void save(const std::string &path) const { detail::check(crateway_snapshot_save(get(), path.c_str())); }
  // Empty if it has no such register, or could not read it.
  std::optional<uint64_t> value(const std::string &board, const std::string &name) const {
    uint64_t number;
    return crateway_snapshot_value(get(), board.c_str(), name.c_str(), &number) ? std::optional(number) : std::nullopt;
  }
  [[nodiscard]] Findings diff(const Snapshot &newer) const {
    return Findings(detail::make(crateway_findings_free, crateway_snapshot_diff, get(), newer.get()).get());
  }
  // Gives what differed. It throws unless every board is restored, or for a dry run could be read.
  Findings restore(Gateway &gateway, const std::vector<Board> &boards, bool dry_run = false) const {
    crateway_findings *findings = nullptr;
    crateway_status status =
        crateway_snapshot_restore(get(), gateway.get(), detail::handles(boards).data(), boards.size(), dry_run, &findings);
    std::shared_ptr<crateway_findings> owner(findings, crateway_findings_free);
    detail::check(status);
    return Findings(findings);
  }
  const crateway_snapshot *get() const { return handle_.get(); }

 private:
  explicit Snapshot(std::shared_ptr<crateway_snapshot> handle) : handle_(std::move(handle)) {}
  static std::vector<const char *> texts(const std::vector<std::string> &strings) {
    std::vector<const char *> all;
    for (const std::string &text : strings) all.push_back(text.c_str());
    all.push_back(nullptr);
    return all;
  }
  std::shared_ptr<crateway_snapshot> handle_;
};

using Progress = crateway_progress;

class Plan {
 public:
  explicit Plan(const std::string &path, const std::string &connections = "")
      : handle_(detail::make(crateway_plan_free, crateway_plan_load, path.c_str(), detail::or_null(connections))) {}
  Plan(const std::string &path, const PlanOptions &options)
      : handle_(detail::make(crateway_plan_free, crateway_plan_load_with_options, path.c_str(), options.get())) {}
  std::vector<Board> boards() const {
    std::vector<Board> all;
    while (const crateway_board *board = crateway_plan_board(handle_.get(), all.size())) {
      all.emplace_back(std::shared_ptr<const crateway_board>(handle_, board));
    }
    return all;
  }
  [[nodiscard]] PlanReport run(Gateway &gateway) const {
    return PlanReport(detail::make(crateway_plan_report_free, crateway_plan_run, handle_.get(), gateway.get()));
  }
  // See crateway_plan_run_observed. If `observe` throws, the plan stops, and the exception is thrown from here.
  [[nodiscard]] PlanReport run(Gateway &gateway, const std::function<void(const Progress &)> &observe) const {
    struct Observer {
      const std::function<void(const Progress &)> &observe;
      std::exception_ptr thrown;
    } observer{observe, nullptr};
    bool (*tell)(void *, const Progress *) = [](void *context, const Progress *progress) noexcept {
      Observer &told = *static_cast<Observer *>(context);
      try {
        told.observe(*progress);
      } catch (...) {
        told.thrown = std::current_exception();
      }
      return bool(told.thrown);
    };
    PlanReport report(detail::make(crateway_plan_report_free, crateway_plan_run_observed, handle_.get(), gateway.get(), tell,
                                   static_cast<void *>(&observer)));
    if (observer.thrown) std::rethrow_exception(observer.thrown);
    return report;
  }
  // Changes no setting, and tells how the boards differ from what the plan would leave there.
  [[nodiscard]] Findings audit(Gateway &gateway) const {
    return Findings(detail::make(crateway_findings_free, crateway_plan_audit, handle_.get(), gateway.get()).get());
  }

 private:
  std::shared_ptr<crateway_plan> handle_;
};

}  // namespace crateway

#endif  // CRATEWAY_HPP

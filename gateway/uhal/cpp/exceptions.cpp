// The exceptions that uHAL's TCP layer throws. The wheel exports neither their constructors nor their
// tables, so they are declared here under the same names: a `catch` compares types by name.

#include <mutex>
#include <ostream>

#include "bridge.hpp"

namespace {

// Of uHAL's own base class.
struct {
    void (*construct)(void*);
    void (*copy)(void*, const void*);
    void (*destroy)(void*);
    void (*append)(void*, const char*);
    const char* (*what)(const void*);
} base;

// The fields of uHAL's object for one log level.
struct LogLevel {
  std::ostream* stream;
  void (*head)(std::ostream&);
  void (*tail)(std::ostream&);
};

struct {
  const LogLevel* errors;
  const bool& (*includes)(const LogLevel&);
  std::mutex& (*mutex)();
} logging;

// uHAL logs each exception as it is made, and many programs print nothing else of it.
void log_error(const std::string& text) {
  if (!logging.includes(*logging.errors)) return;
  const std::lock_guard<std::mutex> lock(logging.mutex());
  logging.errors->head(*logging.errors->stream);
  *logging.errors->stream << text;
  logging.errors->tail(*logging.errors->stream);
}

}  // namespace

namespace uhal::exception {

// uHAL's own functions run on it, since a program may copy it or add to its message.
class exception : public std::exception {
  public:
    explicit exception(const std::string& message) {
        base.construct(this);
        base.append(this, message.c_str());
    }
    exception(const exception& other) : std::exception() { base.copy(this, &other); }
    exception& operator=(const exception&) = delete;
    ~exception() override { base.destroy(this); }

    const char* what() const noexcept override { return base.what(this); }
    virtual void throwAsDerivedType() = 0;
    virtual std::string description() const noexcept = 0;

  private:
    // Room for the real fields, which take 24 bytes.
    [[maybe_unused]] void* fields[32];
};

#define DERIVE(Name, Parent)                                                \
    struct Name : Parent {                                                  \
        using Parent::Parent;                                               \
        void throwAsDerivedType() override { throw *this; }                 \
        std::string description() const noexcept override { return #Name; } \
    }

DERIVE(ClientTimeout, exception);
DERIVE(TcpTimeout, ClientTimeout);
DERIVE(TransportLayerError, exception);
DERIVE(ASIOTcpError, TransportLayerError);
DERIVE(TcpConnectionFailure, TransportLayerError);
DERIVE(ValidationError, exception);

}  // namespace uhal::exception

void bind_exception_base(Symbols& symbols) {
    symbols.bind(base.construct, "_ZN4uhal9exception9exceptionC2Ev");
    symbols.bind(base.copy, "_ZN4uhal9exception9exceptionC2ERKS1_");
    symbols.bind(base.destroy, "_ZN4uhal9exception9exceptionD2Ev");
    symbols.bind(base.append, "_ZN4uhal9exception9exception6appendEPKc");
    symbols.bind(base.what, "_ZNK4uhal9exception9exception4whatEv");
  symbols.bind(logging.errors, "_ZN4uhal5ErrorE");
  symbols.bind(logging.includes, "_ZN4uhal15LoggingIncludesERKNS_10ErrorLevelE");
  symbols.bind(logging.mutex, "_ZN4uhal15GetLoggingMutexEv");
}

Fault* bridge_new_fault(FaultKind kind, Bytes message) noexcept {
    using namespace uhal::exception;
    std::string text(message.start, message.start + message.length);
  log_error(text);
  text += "\n";
    std::exception* fault = nullptr;
    switch (kind) {
    case FaultKind::Timeout: fault = new TcpTimeout(text); break;
    case FaultKind::ConnectionLost: fault = new ASIOTcpError(text); break;
    case FaultKind::ConnectionRefused: fault = new TcpConnectionFailure(text); break;
    case FaultKind::Validation: fault = new ValidationError(text); break;
    }
    return reinterpret_cast<Fault*>(fault);
}

void bridge_delete_fault(Fault* fault) noexcept { delete fault; }

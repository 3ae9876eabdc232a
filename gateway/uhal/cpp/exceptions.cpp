// The exceptions that uHAL's TCP layer throws. The wheel exports neither their constructors nor their
// tables, so they are declared here under the same names: a `catch` compares types by name.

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
}

Fault* bridge_new_fault(FaultKind kind, Bytes message) noexcept {
    using namespace uhal::exception;
    const std::string text = std::string(message.start, message.start + message.length) + "\n";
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

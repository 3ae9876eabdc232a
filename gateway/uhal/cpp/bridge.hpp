// What the C++ files share, and their border with Rust. `src/bridge.rs` declares the same functions.
// No exception crosses that border.
#pragma once

#include <cstddef>
#include <cstdint>
#include <exception>
#include <string>

// One finished packet of uHAL's, with the places for its reply.
struct Packet;

struct Bytes {
    const uint8_t* start;
    size_t length;
};

// An exception on the heap, uHAL's or ours. Only the order of its virtual functions is known here.
struct Fault : std::exception {
    virtual void throwAsDerivedType() = 0;
};

enum class FaultKind : int { Timeout, ConnectionLost, ConnectionRefused, Validation };

// Looks symbols up in one library, and remembers the first that is missing.
struct Symbols {
    void* library;
    std::string missing;

    void* find(const std::string& name);

    template <typename Function> void bind(Function& function, const std::string& name) {
        function = reinterpret_cast<Function>(find(name));
    }
};

void bind_exception_base(Symbols& symbols);

// Returns why not, or an empty string. If it fails, nothing has been changed.
std::string replace_transport(void* library);

extern "C" {

// In C++.
Fault* bridge_new_fault(FaultKind kind, Bytes message) noexcept;
void bridge_delete_fault(Fault* fault) noexcept;
Bytes bridge_request(Packet* packet) noexcept;
Fault* bridge_deliver(void* client, Packet* packet, Bytes header, Bytes body) noexcept;
void bridge_delete_packet(Packet* packet) noexcept;
Bytes bridge_uri(void* client) noexcept;
int64_t bridge_timeout_micros(void* client) noexcept;
const char* bridge_take_over(const char* path) noexcept;
void* bridge_get_factory();

// In Rust.
bool crateway_uhal_knows(void* client) noexcept;
// Takes the packet. True if this dispatch goes over TCP.
bool crateway_uhal_accept(void* client, Packet* packet) noexcept;
// True if this dispatch goes over TCP. Otherwise it is over, and `fault` may have been set.
bool crateway_uhal_flush(void* client, Fault** fault) noexcept;
// Null when there are no more.
Packet* crateway_uhal_next_for_tcp(void* client) noexcept;
void crateway_uhal_end_dispatch(void* client) noexcept;
void crateway_uhal_forget(void* client) noexcept;
// Says on standard error why TCP is used. False if TCP must not be used.
bool crateway_uhal_fall_back(const char* reason) noexcept;
}

// Our stand-in for the TCP layer of uHAL's two chtcp clients. The layers above it stay uHAL's own.

#include <dlfcn.h>

#include <algorithm>
#include <deque>
#include <memory>

#include "bridge.hpp"
#include "virtual_table.hpp"

// It is only ever pointed to.
struct Buffers;
using SharedBuffers = std::shared_ptr<Buffers>;

struct Packet {
    SharedBuffers buffers;
};

namespace {

// uHAL's methods, each with its object as the first argument.
struct {
    uint8_t* (*send_buffer)(Buffers*);
    const uint32_t& (*send_counter)(Buffers*);
    std::deque<std::pair<uint8_t*, uint32_t>>& (*reply_buffer)(Buffers*);
    Fault* (*validate)(void*, SharedBuffers);
    const std::string& (*uri)(void*);
    const int64_t& (*timeout)(void*);
} uhal;

struct Tcp {
    void (*dispatch)(void*, SharedBuffers);
    void (*flush)(void*);
    void (*clean_up)(void*);
    void (*destroy)(void*);
    void (*destroy_and_free)(void*);
};

// For each major version of IPbus.
template <int Version> struct Transport {
    // What the table held before.
    static inline Tcp tcp;

    static void pass_to_tcp(void* client) {
        while (const std::unique_ptr<Packet> packet{crateway_uhal_next_for_tcp(client)}) {
            tcp.dispatch(client, packet->buffers);
        }
    }

    static void dispatch(void* client, SharedBuffers buffers) {
        // A client that is older than the take-over may have left packets with TCP. They go first.
        if (!crateway_uhal_knows(client)) tcp.flush(client);
        if (crateway_uhal_accept(client, new Packet{std::move(buffers)})) pass_to_tcp(client);
    }

    static void flush(void* client) {
        Fault* fault = nullptr;
        if (crateway_uhal_flush(client, &fault)) {
            pass_to_tcp(client);
            tcp.flush(client);
            crateway_uhal_end_dispatch(client);
        } else if (fault) {
            std::unique_ptr<Fault>(fault)->throwAsDerivedType();
        }
    }

    static void clean_up(void* client) {
        crateway_uhal_end_dispatch(client);
        tcp.clean_up(client);
    }

    static void destroy(void* client) {
        crateway_uhal_forget(client);
        tcp.destroy(client);
    }

    static void destroy_and_free(void* client) {
        crateway_uhal_forget(client);
        tcp.destroy_and_free(client);
    }

    static void plan(Symbols& symbols, const std::string& ipbus, std::vector<Replacement>& replacements) {
        // uhal::TCP<ControlHub<IPbus<major, minor>>, 3>
        const std::string type = "N4uhal3TCPINS_10ControlHubINS_5IPbusI" + ipbus + "EEEELm3EE";
        void* const table = symbols.find("_ZTV" + type + "E");
        const auto replace = [&](auto& original, auto ours, const char* method) {
            symbols.bind(original, "_Z" + type + method);
            replacements.push_back({find_slot(table, reinterpret_cast<void*>(original)), reinterpret_cast<void*>(ours)});
        };
        replace(tcp.dispatch, dispatch, "17implementDispatchESt10shared_ptrINS_7BuffersEE");
        replace(tcp.flush, flush, "5FlushEv");
        replace(tcp.clean_up, clean_up, "24dispatchExceptionHandlerEv");
        replace(tcp.destroy, destroy, "D1Ev");
        replace(tcp.destroy_and_free, destroy_and_free, "D0Ev");
    }
};

Bytes bytes_of(const std::string& text) { return {reinterpret_cast<const uint8_t*>(text.data()), text.size()}; }

}  // namespace

void* Symbols::find(const std::string& name) {
    void* const address = dlsym(library, name.c_str());
    if (!address && missing.empty()) missing = name;
    return address;
}

std::string replace_transport(void* library) {
    Symbols symbols{library, {}};
    std::vector<Replacement> replacements;
    symbols.bind(uhal.send_buffer, "_ZN4uhal7Buffers13getSendBufferEv");
    symbols.bind(uhal.send_counter, "_ZN4uhal7Buffers11sendCounterEv");
    symbols.bind(uhal.reply_buffer, "_ZN4uhal7Buffers14getReplyBufferEv");
    symbols.bind(uhal.validate, "_ZN4uhal15ClientInterface8validateESt10shared_ptrINS_7BuffersEE");
    symbols.bind(uhal.uri, "_ZNK4uhal15ClientInterface3uriB5cxx11Ev");
    symbols.bind(uhal.timeout, "_ZN4uhal15ClientInterface21getBoostTimeoutPeriodEv");
    bind_exception_base(symbols);
    Transport<1>::plan(symbols, "Lh1ELh3E", replacements);
    Transport<2>::plan(symbols, "Lh2ELh0E", replacements);
    if (!symbols.missing.empty()) return "this uHAL lacks " + symbols.missing + ", which version 2.8 has";
    if (std::any_of(replacements.begin(), replacements.end(), [](const Replacement& each) { return !each.slot; })) {
        return "the virtual tables of this uHAL are not those of version 2.8";
    }
    return replace_all(replacements) ? "" : "the virtual tables of this uHAL cannot be made writable";
}

Bytes bridge_request(Packet* packet) noexcept {
    return {uhal.send_buffer(packet->buffers.get()), uhal.send_counter(packet->buffers.get())};
}

Fault* bridge_deliver(void* client, Packet* packet, Bytes header, Bytes body) noexcept {
    const std::unique_ptr<Packet> owned(packet);
    // No place spans the end of the header. A short reply leaves the later places as they are.
    for (const auto& [place, room] : uhal.reply_buffer(packet->buffers.get())) {
        Bytes& source = header.length > 0 ? header : body;
        const size_t length = std::min<size_t>(room, source.length);
        std::copy_n(source.start, length, place);
        source = {source.start + length, source.length - length};
    }
    try {
        return uhal.validate(client, std::move(packet->buffers));
    } catch (const std::exception& error) {
        const std::string message = "The reply from " + uhal.uri(client) + " is not valid: " + error.what();
        return bridge_new_fault(FaultKind::Validation, bytes_of(message));
    }
}

void bridge_delete_packet(Packet* packet) noexcept { delete packet; }

Bytes bridge_uri(void* client) noexcept { return bytes_of(uhal.uri(client)); }

int64_t bridge_timeout_micros(void* client) noexcept { return uhal.timeout(client); }

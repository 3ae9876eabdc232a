// Finding the process's uHAL, and the moment to take it over.

#include <dlfcn.h>
#include <link.h>
#include <unistd.h>

#include <cstring>
#include <mutex>
#include <stdexcept>
#include <vector>

#include "bridge.hpp"

namespace {

// uhal::ClientFactory::getInstance, which every way of making a client calls first.
const char GET_FACTORY[] = "_ZN4uhal13ClientFactory11getInstanceEv";
const int BAD_INPUT = 2;

void* start_of_object_at(const void* address) {
    Dl_info info;
    return dladdr(address, &info) ? info.dli_fbase : nullptr;
}

void* open_loaded(const char* path) { return dlopen(path, RTLD_LAZY | RTLD_NOLOAD); }

void* open_object_at(const void* address) {
    Dl_info info;
    return dladdr(address, &info) ? open_loaded(info.dli_fname) : nullptr;
}

// uHAL's own function, as this library or those that it needs define it.
void* factory_function_in(void* library) {
    void* const function = library ? dlsym(library, GET_FACTORY) : nullptr;
    return start_of_object_at(function) == start_of_object_at(GET_FACTORY) ? nullptr : function;
}

// The one that the caller would have reached without us.
void* factory_function_for(const void* caller) {
    if (void* const global = dlsym(RTLD_NEXT, GET_FACTORY)) return global;
    if (void* const local = factory_function_in(open_object_at(caller))) return local;
    // After a tail call, the return address is in some other library.
    std::vector<std::string> paths;
    const auto note = [](dl_phdr_info* object, size_t, void* list) {
        static_cast<std::vector<std::string>*>(list)->push_back(object->dlpi_name);
        return 0;
    };
    dl_iterate_phdr(note, &paths);
    for (const std::string& path : paths) {
        if (void* const found = factory_function_in(open_loaded(path.c_str()))) return found;
    }
    throw std::runtime_error("crateway: uHAL was called, but no library defines it");
}

// Returns why not, if TCP must not be used instead. One uHAL in a process is served.
const char* take_over(void* factory_function) {
    static std::once_flag once;
    static void* served;
    static const char* refusal;
    std::call_once(once, [&] {
        served = factory_function;
        const std::string reason = replace_transport(open_object_at(factory_function));
        refusal = reason.empty() ? nullptr : strdup(reason.c_str());
    });
    const char* const reason = factory_function == served ? refusal : "the process has a second copy of uHAL";
    return reason && !crateway_uhal_fall_back(reason) ? reason : nullptr;
}

// A program that has uHAL linked into it never calls us. It shows by the name of the TCP class in its data.
__attribute__((constructor)) void notice_static_link() {
    const auto has_class_name = [](dl_phdr_info* program, size_t, void* found) {
        static const char NAME[] = "N4uhal3TCPINS_10ControlHub";
        for (const auto* segment = program->dlpi_phdr; segment != program->dlpi_phdr + program->dlpi_phnum; ++segment) {
            const void* const start = reinterpret_cast<void*>(program->dlpi_addr + segment->p_vaddr);
            const bool is_constant = segment->p_type == PT_LOAD && (segment->p_flags & (PF_R | PF_W)) == PF_R;
            *static_cast<bool*>(found) |= is_constant && memmem(start, segment->p_filesz, NAME, strlen(NAME));
        }
        // The first object is the program.
        return 1;
    };
    bool is_linked_in = false;
    if (!dlsym(RTLD_NEXT, GET_FACTORY)) dl_iterate_phdr(has_class_name, &is_linked_in);
    if (is_linked_in && !crateway_uhal_fall_back("uHAL is linked statically into this program")) _exit(BAD_INPUT);
}

}  // namespace

const char* bridge_take_over(const char* path) noexcept {
    if (void* const function = factory_function_in(open_loaded(path))) return take_over(function);
    const char* const reason = "this uHAL exports no symbols";
    return crateway_uhal_fall_back(reason) ? nullptr : reason;
}

void* bridge_get_factory() {
    void* const function = factory_function_for(__builtin_return_address(0));
    if (const char* const refusal = take_over(function)) throw std::runtime_error(std::string("crateway: ") + refusal);
    return reinterpret_cast<void* (*)()>(function)();
}

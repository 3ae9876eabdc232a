#include "virtual_table.hpp"

#include <dlfcn.h>
#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstdint>

namespace {

uintptr_t page_of(uintptr_t address) { return address - address % sysconf(_SC_PAGESIZE); }

// The loader protects the whole pages of a RELRO segment once it has filled them in.
bool is_protected(uintptr_t page) {
    const auto holds_page = [](dl_phdr_info* object, size_t, void* wanted) -> int {
        const uintptr_t page = *static_cast<uintptr_t*>(wanted);
        return std::any_of(object->dlpi_phdr, object->dlpi_phdr + object->dlpi_phnum, [&](const auto& segment) {
            const uintptr_t start = object->dlpi_addr + segment.p_vaddr;
            return segment.p_type == PT_GNU_RELRO && page_of(start) <= page && page < page_of(start + segment.p_memsz);
        });
    };
    return dl_iterate_phdr(holds_page, &page) != 0;
}

bool protect(const std::vector<uintptr_t>& pages, int access) {
    return std::all_of(pages.begin(), pages.end(), [&](uintptr_t page) {
        return mprotect(reinterpret_cast<void*>(page), sysconf(_SC_PAGESIZE), access) == 0;
    });
}

}  // namespace

void** find_slot(void* table, void* function) {
    Dl_info info;
    void* entry = nullptr;
    if (!table || !function || !dladdr1(table, &info, &entry, RTLD_DL_SYMENT) || !entry) return nullptr;
    void** const first = static_cast<void**>(table);
    void** const end = first + static_cast<ElfW(Sym)*>(entry)->st_size / sizeof(void*);
    return std::count(first, end, function) == 1 ? std::find(first, end, function) : nullptr;
}

bool replace_all(const std::vector<Replacement>& replacements) {
    std::vector<uintptr_t> pages;
    for (const Replacement& replacement : replacements) {
        const uintptr_t page = page_of(reinterpret_cast<uintptr_t>(replacement.slot));
        if (is_protected(page)) pages.push_back(page);
    }
    const bool is_writable = protect(pages, PROT_READ | PROT_WRITE);
    if (is_writable) {
        for (const Replacement& replacement : replacements) *replacement.slot = replacement.function;
    }
    protect(pages, PROT_READ);
    return is_writable;
}

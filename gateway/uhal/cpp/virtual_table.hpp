// Changing the entries of a class's virtual table.
#pragma once

#include <vector>

struct Replacement {
    void** slot;
    void* function;
};

// Null unless exactly one entry of the table is this function.
void** find_slot(void* table, void* function);

// Makes all changes or none, and leaves each page as protected as it was.
bool replace_all(const std::vector<Replacement>& replacements);

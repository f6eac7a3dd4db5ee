// Walking a row in which few pixels are set.
#pragma once

#include <cstring>

#include "loops.hpp"

// The first place from `x` on that is set, or the row's length.
template <typename Byte>
Index next_set(Input<Byte, 1> row, Index x) {
    static_assert(sizeof(Byte) == 1);
    for (uint64_t words[2]; x + 16 <= row.size(); x += 16) {
        std::memcpy(words, &row[x], 16);
        if ((words[0] | words[1]) != 0) break;
    }
    while (x < row.size() && !row[x]) ++x;
    return x;
}

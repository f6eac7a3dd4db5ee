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

// Calls `visit` with each index whose value `matters`. It is quick where they are few.
template <typename T, typename Test, typename Visit>
void for_each_rare(const T* values, Index size, const Test& matters, const Visit& visit) {
    constexpr Index RUN = 64;
    for (Index start = 0; start < size; start += RUN) {
        const Index end = std::min(start + RUN, size);
        std::conditional_t<sizeof(T) == 1, std::uint8_t, int> any =
            0;  // as wide as the values, so that nothing is packed
        if (end - start < RUN) any = 1;
        for (Index k = 0; k < RUN && end - start == RUN; ++k) any |= matters(values[start + k]);
        for (Index k = start; any && k < end; ++k) {
            if (matters(values[k])) visit(k);
        }
    }
}

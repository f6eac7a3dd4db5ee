#include "loops.hpp"
#include "sparse.hpp"

namespace {

constexpr uint32_t size_bits = 0x7FFFFFFF, infinity_bits = 0x7F800000;  // of a float32; NaN lies beyond infinity

VECTORISED void unsign_zeros(Array<uint32_t, 2> values, Array<bool, 1> found) {
    uint32_t least = infinity_bits, most = 0;
    for (uint32_t& bits : values) {
        const uint32_t size = bits & size_bits;
        bits &= size_bits | (size + size_bits);  // the sum carries into the sign unless the size is 0
        least = std::min(least, size);
        most = std::max(most, size);
    }
    found[0] = least == 0;
    found[1] = most < infinity_bits;
}
EXPORT(unsign_zeros);

VECTORISED void count_zeros(Input<uint8_t, 2> zero, Array<int64_t, 1> counts) {
    const Index width = zero.shape[1];
    int64_t zeros = 0, lone = 0, between = 0;
    for (Index y = 0; y < zero.shape[0]; ++y) {
        const auto row = zero[y];
        if (next_set(row, 0) == width) {
            between += std::max<Index>(width - 2, 0);
            continue;
        }
        uint32_t row_zeros = 0, row_lone = 0, row_between = 0;  // narrow sums fill more of a vector register
        for (const uint8_t is_zero : row) row_zeros += is_zero;
        for (Index x = 1; x < width - 1; ++x) {
            const uint8_t is_between = (row[x - 1] | row[x + 1]) ^ 1;
            row_lone += is_between & row[x];
            row_between += is_between;
        }
        zeros += row_zeros;
        lone += row_lone;
        between += row_between;
    }
    counts[0] = zeros;
    counts[1] = lone;
    counts[2] = between;
}
EXPORT(count_zeros);

bool mark_long_runs(Input<uint8_t, 2> zero, Index shortest, Array<bool, 2> areas) {
    const Index width = zero.shape[1];
    std::vector<Index> down(width);
    bool found = false;
    for (Index y = 0; y < zero.shape[0]; ++y) {
        const auto row = zero[y];
        for (Index x = next_set(row, 0); x < width; x = next_set(row, x)) {
            const Index first = x;
            for (; x < width && row[x]; ++x) {
                down[x] = y > 0 && zero[y - 1][x] ? down[x] + 1 : 1;
                if (down[x] < shortest) continue;
                for (Index back = down[x] == shortest ? shortest - 1 : 0; back >= 0; --back) areas[y - back][x] = true;
                found = true;
            }
            if (x - first < shortest) continue;
            std::fill_n(&areas[y][first], x - first, true);
            found = true;
        }
    }
    return found;
}
EXPORT(mark_long_runs);

}  // namespace

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <memory>

#include "loops.hpp"
#include "sparse.hpp"

namespace {

constexpr Index cheap_gap = 1 << 13;    // bytes between a box's rows; to read so many takes less time than another call
constexpr Index block_bytes = 1 << 17;  // read at a time then, which stay in the cache

class File {
public:
    explicit File(Input<uint8_t, 1> path)
        : descriptor(open(reinterpret_cast<const char*>(path.data), O_RDONLY | O_CLOEXEC)) {}
    File(const File&) = delete;
    File& operator=(const File&) = delete;
    ~File() {
        if (descriptor >= 0) close(descriptor);
    }

    // Whether all of the bytes were there.
    bool read(Index offset, Index size, void* into) const {
        for (Index done = 0; done < size;) {
            const Index count = pread(descriptor, static_cast<char*>(into) + done, size - done, offset + done);
            if (count == 0 || (count < 0 && errno != EINTR)) return false;
            done += std::max<Index>(count, 0);
        }
        return true;
    }

private:
    int descriptor;
};

VECTORISED void copy_swapped(const uint8_t* source, Index size, uint8_t* target) {
    for (Index k = 0; k < size; k += 4) {
        uint32_t word = 0;
        std::memcpy(&word, source + k, 4);
        word = __builtin_bswap32(word);
        std::memcpy(target + k, &word, 4);
    }
}

bool read_rows(Input<uint8_t, 1> path, Index start, Index stride, bool swap, Array<uint8_t, 2> out) {
    const File file(path);
    const Index height = out.shape[0], length = out.shape[1];
    const Index step = stride - length <= cheap_gap ? std::max<Index>(block_bytes / stride, 1) : 1;
    const std::unique_ptr<uint8_t[]> block(new uint8_t[(step - 1) * stride + length]);  // a vector would be cleared
    for (Index first = 0; first < height; first += step) {
        const Index rows = std::min(step, height - first);
        if (!file.read(start + first * stride, (rows - 1) * stride + length, block.get())) return false;
        for (Index row = 0; row < rows; ++row) {
            if (swap) {
                copy_swapped(&block[row * stride], length, out[first + row].data);
            } else {
                std::copy_n(&block[row * stride], length, out[first + row].data);
            }
        }
    }
    return true;
}
EXPORT(read_rows);

std::vector<int32_t> find_runs(Input<uint8_t, 2> flags, Array<int64_t, 1> starts) {
    std::vector<int32_t> runs;
    const Index width = flags.shape[1];
    starts[0] = 0;
    for (Index y = 0; y < flags.shape[0]; ++y) {
        const auto row = flags[y];
        for (Index x = next_set(row, 0); x < width; x = next_set(row, x)) {
            const Index first = x;
            while (x < width && row[x] == row[first]) ++x;
            runs.insert(runs.end(), {static_cast<int32_t>(first), static_cast<int32_t>(x), row[first]});
        }
        starts[y + 1] = static_cast<int64_t>(runs.size() / 3);
    }
    return runs;
}
EXPORT(find_runs);

Index paint_runs(Input<uint8_t, 1> path, Index frame_height, Index x0, Index y0, Array<uint8_t, 2> flags) {
    struct Run {
        int32_t first, end, value;
    };
    constexpr Index start_bytes = sizeof(int64_t), run_bytes = sizeof(Run);
    const File file(path);
    const Index height = flags.shape[0], width = flags.shape[1];
    std::vector<int64_t> starts(height + 1);
    if (!file.read(start_bytes * y0, start_bytes * (height + 1), starts.data())) return -1;
    const Index count = starts[height] - starts[0];
    std::vector<Run> runs(count);
    if (!file.read(start_bytes * (frame_height + 1) + run_bytes * starts[0], run_bytes * count, runs.data())) return -1;

    std::fill(flags.begin(), flags.end(), 0);
    Index painted = 0;
    for (Index y = 0; y < height; ++y) {
        for (Index k = starts[y]; k < starts[y + 1]; ++k) {
            const Run& run = runs[k - starts[0]];
            const Index first = std::max<Index>(run.first - x0, 0), end = std::min<Index>(run.end - x0, width);
            if (first >= end) continue;
            std::fill_n(&flags[y][first], end - first, static_cast<uint8_t>(run.value));
            painted += end - first;
        }
    }
    return painted;
}
EXPORT(paint_runs);

}  // namespace

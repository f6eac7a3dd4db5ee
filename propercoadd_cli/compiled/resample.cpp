#include <array>

#include "loops.hpp"

namespace {

constexpr Index TAPS = 8, BEFORE = TAPS / 2 - 1, NODE_STEP = 16;
// Positions are in fixed point: the pixel, then the phase, then bits that keep sums of steps exact enough.
constexpr int FRACTION_BITS = 30, PHASE_BITS = 10;
constexpr Index PIXEL = Index{1} << FRACTION_BITS, PHASE = PIXEL >> PHASE_BITS;

using Taps = float __attribute__((vector_size(4 * TAPS), aligned(4)));
const Taps& taps_at(const float* first) { return *reinterpret_cast<const Taps*>(first); }

float weighted_block(const float* corner, Index width, const float* down, const float* across) {
    const auto row = [&](Index i) -> Taps { return down[i] * taps_at(corner + i * width); };
    const Taps t =
        (((row(0) + row(1)) + (row(2) + row(3))) + ((row(4) + row(5)) + (row(6) + row(7)))) * taps_at(across);
    using Quad = float __attribute__((vector_size(16)));
    const Quad half = Quad{t[0], t[1], t[2], t[3]} + Quad{t[4], t[5], t[6], t[7]};
    return (half[0] + half[2]) + (half[1] + half[3]);
}

// A block whose taps overhang the image. Its edge is repeated.
float weighted_edge(Input<float, 2> image, Index top, Index left, const float* down, const float* across) {
    std::array<float, TAPS * TAPS> block{};
    for (Index i = 0; i < TAPS; ++i) {
        const auto row = image[std::clamp<Index>(top + i, 0, image.shape[0] - 1)];
        for (Index j = 0; j < TAPS; ++j) block[i * TAPS + j] = row[std::clamp<Index>(left + j, 0, row.size() - 1)];
    }
    return weighted_block(block.data(), TAPS, down, across);
}

VECTORISED void interpolate(Input<float, 2> image, Input<std::uint8_t, 2> flags, Input<double, 3> nodes,
                            Input<float, 2> table, Array<float, 2> out, Array<std::uint8_t, 2> out_flags) {
    const Index height = image.shape[0], width = image.shape[1];
    for (Index y = 0; y < out.shape[0]; ++y) {
        const Index i = y / NODE_STEP;
        const double part = static_cast<double>(y % NODE_STEP) / NODE_STEP;
        const auto place = [&](Index axis, Index j) {
            const double position = nodes[axis][i][j] + (nodes[axis][i + 1][j] - nodes[axis][i][j]) * part;
            return static_cast<Index>(position * PIXEL) + PHASE / 2;
        };
        float* line = out[y].data;
        std::uint8_t* marks = out_flags[y].data;
        for (Index j = 0; j * NODE_STEP < out.shape[1]; ++j) {
            Index u = place(0, j), v = place(1, j);
            const Index du = (place(0, j + 1) - u) / NODE_STEP, dv = (place(1, j + 1) - v) / NODE_STEP;
            const Index end = std::min((j + 1) * NODE_STEP, out.shape[1]);
            for (Index x = j * NODE_STEP; x < end; ++x, u += du, v += dv) {
                const Index column = u >> FRACTION_BITS, row = v >> FRACTION_BITS;
                const float* across = table.data + (u & (PIXEL - 1)) / PHASE * TAPS;
                const float* down = table.data + (v & (PIXEL - 1)) / PHASE * TAPS;
                const Index left = column - BEFORE, top = row - BEFORE;
                if ((left | top | (width - TAPS - left) | (height - TAPS - top)) >= 0) {
                    line[x] = weighted_block(image.data + top * width + left, width, down, across);
                    marks[x] = flags.data[row * width + column];
                } else if (u >= 0 && v >= 0 && u < (width - 1) * PIXEL + PHASE && v < (height - 1) * PIXEL + PHASE) {
                    line[x] = weighted_edge(image, top, left, down, across);
                    marks[x] = flags.data[row * width + column];
                } else {
                    line[x] = 0;
                    marks[x] = 1;
                }
            }
        }
    }
}
EXPORT(interpolate);

VECTORISED void between_nodes(Input<float, 2> nodes, Array<float, 2> image) {
    const Index width = image.shape[1];
    const auto part = [](Index k) { return static_cast<float>(k % NODE_STEP) / NODE_STEP; };
    std::vector<float> lines(nodes.shape[0] * width);
    for (Index i = 0; i < nodes.shape[0]; ++i) {
        for (Index x = 0; x < width; ++x) {
            const float left = nodes[i][x / NODE_STEP], right = nodes[i][x / NODE_STEP + 1];
            lines[i * width + x] = left + (right - left) * part(x);
        }
    }
    for (Index y = 0; y < image.shape[0]; ++y) {
        const float *below = &lines[y / NODE_STEP * width], *above = below + width;
        for (Index x = 0; x < width; ++x) image[y][x] = below[x] + (above[x] - below[x]) * part(y);
    }
}
EXPORT(between_nodes);

}  // namespace

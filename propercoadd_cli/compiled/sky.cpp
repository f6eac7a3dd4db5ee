#include <limits>

#include "loops.hpp"
#include "sparse.hpp"

namespace {

constexpr Index BLOCK = 4;
constexpr float NOTHING = -std::numeric_limits<float>::infinity();

// `flags` here and below, and the maps of `normalise`, may be one row that stands for every row.
template <typename T>
const T* row_of(Input<T, 2> map, Index y) {
    return map[y % map.shape[0]].data;
}

VECTORISED void summarise_blocks(Input<float, 2> image, Input<uint8_t, 2> flags, double rounding,
                                 Array<float, 3> maps) {
    const Index height = image.shape[0], width = image.shape[1];
    const Index columns = (width + BLOCK - 1) / BLOCK, span = columns * BLOCK;
    std::vector<float> lines(BLOCK * span, NOTHING);
    for (Index row = 0; row * BLOCK < height; ++row) {
        for (Index k = 0; k < BLOCK; ++k) {
            const Index y = std::min(row * BLOCK + k, height - 1);
            const bool is_inside = row * BLOCK + k < height;
            const float* line = image[y].data;
            const uint8_t* flagged = row_of(flags, y);
            float* kept = lines.data() + k * span;
#pragma omp simd
            for (Index x = 0; x < width; ++x) {
                const float value = line[x];
                kept[x] = ((flagged[x] == 0) & is_inside) ? value : NOTHING;
            }
        }
        const float* good = lines.data();
        float *count = maps[0][row].data, *mean = maps[1][row].data;
        float *scatter = maps[2][row].data, *peak = maps[3][row].data;
#pragma omp simd
        for (Index column = 0; column < columns; ++column) {
            float n = 0, top = NOTHING;
            double first = 0, second = 0;
#pragma GCC unroll 16
            for (Index k = 0; k < BLOCK * BLOCK; ++k) {
                const float value = good[k / BLOCK * span + column * BLOCK + k % BLOCK];
                const double light = value > NOTHING ? value : 0.F;
                n += value > NOTHING ? 1.F : 0.F;
                first += light;
                second += light * light;
                top = value > top ? value : top;
            }
            const double level = first / (n > 1 ? n : 1.F);
            const double variance = (second - first * level) / (n > 2 ? n - 1 : 1.F);
            count[column] = n;
            mean[column] = static_cast<float>(level);
            peak[column] = n > 0 ? top : 0.F;
            scatter[column] =
                static_cast<float>(std::sqrt(variance > rounding * level * rounding * level ? variance : 0.0));
        }
    }
}
EXPORT(summarise_blocks);

VECTORISED void normalise(Array<float, 2> image, Input<uint8_t, 2> flags, Input<float, 2> sky, Input<float, 2> noise) {
    constexpr float ABSURD = 1e12F;  // beyond this no value is light, and its square would overflow
    const Index height = image.shape[0], width = image.shape[1];
    for (Index y = 0; y < height; ++y) {
        float* line = image[y].data;
        const uint8_t* flagged = row_of(flags, y);
        const float *level = row_of(sky, y), *sigma = row_of(noise, y);
#pragma omp simd
        for (Index x = 0; x < width; ++x) {
            const float value = (line[x] - level[x]) / sigma[x];
            line[x] = ((flagged[x] == 0) & (std::abs(value) < ABSURD)) ? value : NAN;
        }
    }
}
EXPORT(normalise);

VECTORISED void sum_segments(Input<float, 2> image, Index length, float clip, Array<float, 2> sums) {
    const Index width = image.shape[1];
    for (Index y = 0; y < sums.shape[0] * length; ++y) {
        const float* line = image[y].data;
        float* total = sums[y / length].data;
#pragma omp simd
        for (Index x = 0; x < width; ++x) {
            const float value = std::isnan(line[x]) ? 0.F : line[x], capped = value > clip ? clip : value;
            total[x] += capped < -clip ? -clip : capped;
        }
    }
}
EXPORT(sum_segments);

VECTORISED void mask_sources(Input<float, 2> deviation, float threshold, double reach, double longest,
                             Array<bool, 2> blank) {
    const auto [rows, columns] = deviation.shape;
    std::vector<float> summed(columns + 2), heights(columns);
    std::vector<uint8_t> marks(columns);
    const Input<uint8_t, 1> high{marks.data(), {columns}};
    const float per_threshold = 1 / (6 * threshold);  // the kernel [1, 2, 1]² multiplies the noise by 6
    for (Index y = 0; y < rows; ++y) {
        const auto above = deviation[std::max<Index>(y - 1, 0)], here = deviation[y];
        const auto below = deviation[std::min(y + 1, rows - 1)];
        for (Index x = 0; x < columns; ++x) summed[x + 1] = above[x] + 2 * here[x] + below[x];
        for (Index x = 0; x < columns; ++x)
            heights[x] = (summed[x] + 2 * summed[x + 1] + summed[x + 2]) * per_threshold;
        std::transform(heights.begin(), heights.end(), marks.begin(), [](float height) { return height > 1; });
        for (Index x = next_set(high, 0); x < columns; x = next_set(high, x + 1)) {
            const double wing = reach * std::sqrt(std::sqrt(std::min(heights[x], 1e30F)));
            const double radius = std::min(wing, longest);
            const auto whole = static_cast<Index>(radius);
            for (Index j = std::max<Index>(y - whole, 0); j <= std::min(y + whole, rows - 1); ++j) {
                const auto half =
                    static_cast<Index>(std::sqrt(radius * radius - static_cast<double>((j - y) * (j - y))));
                bool* line = blank[j].data;
                std::fill(line + std::max<Index>(x - half, 0), line + std::min(x + half + 1, columns), false);
            }
        }
    }
}
EXPORT(mask_sources);

}  // namespace

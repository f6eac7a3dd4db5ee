#include "loops.hpp"

namespace {

// Calls visit(x) where line[x] > limit, the two ends aside. Such places are few, so runs are first tested whole.
template <typename Visit>
void where_above(const float* line, Index width, float limit, Visit visit) {
    constexpr Index RUN = 64;
    for (Index start = 1; start < width - 1; start += RUN) {
        const Index end = std::min(start + RUN, width - 1);
        int above = 0;
        for (Index x = start; x < end; ++x) above += line[x] > limit;
        for (Index x = start; above && x < end; ++x) {
            if (line[x] > limit) visit(x);
        }
    }
}

VECTORISED std::vector<Index> find_spikes(Input<float, 2> image, float threshold, float share, float allowance) {
    const Index width = image.shape[1];
    std::vector<Index> places;
    for (Index y = 1; y < image.shape[0] - 1; ++y) {
        const float* line = image[y].data;
        where_above(line, width, threshold, [&](Index x) {
            const float least = share * line[x] - allowance;
            if (line[x - 1] + line[x + 1] < least || line[x - width] + line[x + width] < least) {
                places.push_back(y * width + x);
            }
        });
    }
    return places;
}
EXPORT(find_spikes);

// The rows under the kernel are kept in a ring, so that each is rid of its NaNs once.
VECTORISED void smooth_frame(Input<float, 2> image, Input<float, 1> kernel, Index step, Array<float, 2> smooth) {
    const auto [height, width] = image.shape;
    const Index taps = kernel.size(), half = taps / 2, columns = smooth.shape[1];
    std::vector<float> ring(taps * width), padded(width + 2 * half), whole(width);
    const auto kept = [&ring, taps, span = width](Index y) { return ring.data() + (y + taps) % taps * span; };
    float *down = padded.data() + half, *across = whole.data();
    Index read = 0;
    for (Index row = 0; row < smooth.shape[0]; ++row) {
        const Index y = row * step;
        for (; read <= y + half; ++read) {
            float* clean = kept(read);
            if (read >= height) {
                std::fill_n(clean, width, 0.F);
                continue;
            }
            const float* line = image[read].data;
            for (Index x = 0; x < width; ++x) clean[x] = std::isnan(line[x]) ? 0.F : line[x];
        }
        const float *middle = kept(y), centre = kernel[half];
        for (Index x = 0; x < width; ++x) down[x] = centre * middle[x];
        for (Index k = 1; k <= half; ++k) {
            const float *below = kept(y - k), *above = kept(y + k), weight = kernel[half + k];
            for (Index x = 0; x < width; ++x) down[x] += weight * (below[x] + above[x]);
        }
        for (Index x = 0; x < width; ++x) across[x] = centre * down[x];
        for (Index k = 1; k <= half; ++k) {
            const float weight = kernel[half + k];
            for (Index x = 0; x < width; ++x) across[x] += weight * (down[x - k] + down[x + k]);
        }
        float* out = smooth[row].data;
        for (Index column = 0; column < columns; ++column) out[column] = across[column * step];
    }
}
EXPORT(smooth_frame);

VECTORISED std::vector<Index> find_maxima(Input<float, 2> image, float threshold) {
    const Index width = image.shape[1];
    std::vector<Index> places;
    for (Index y = 1; y < image.shape[0] - 1; ++y) {
        const float* line = image[y].data;
        where_above(line, width, threshold, [&](Index x) {
            const float *before = line + x - width, *after = line + x + width, top = line[x];
            if (top > std::max({before[-1], before[0], before[1], line[x - 1]}) &&
                top >= std::max({after[-1], after[0], after[1], line[x + 1]})) {
                places.push_back(y * width + x);
            }
        });
    }
    return places;
}
EXPORT(find_maxima);

}  // namespace

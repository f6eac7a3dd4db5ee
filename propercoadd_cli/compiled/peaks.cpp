#include "loops.hpp"

namespace {

constexpr Index RUN = 64;  // values that are worked on at once, in vector registers

// Calls visit(x) where line[x] > limit, the two ends aside. Such places are few, so runs are first tested whole.
template <typename Visit>
void where_above(const float* line, Index width, float limit, Visit visit) {
    for (Index start = 1; start < width - 1; start += RUN) {
        const Index end = std::min(start + RUN, width - 1);
        int above = end < start + RUN;
        if (!above) {
#pragma omp simd reduction(| : above)
            for (Index x = 0; x < RUN; ++x) above |= line[start + x] > limit;
        }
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

// out[x] is the sum of kernel[k] * lines[k][x], for a symmetric kernel.
void filter(Input<float, 1> kernel, const std::vector<const float*>& lines, Index width, float* out) {
    const Index half = kernel.size() / 2;
    const float *middle = lines[half], centre = kernel[half];
#pragma omp simd
    for (Index x = 0; x < width; ++x) out[x] = centre * middle[x];
    for (Index k = 0; k < half; ++k) {
        const float *one = lines[k], *other = lines[2 * half - k], weight = kernel[k];
#pragma omp simd
        for (Index x = 0; x < width; ++x) out[x] += weight * (one[x] + other[x]);
    }
}

// The rows under the kernel are kept in a ring, so that each is rid of its NaNs once.
VECTORISED void smooth_frame(Input<float, 2> image, Input<float, 1> kernel, Index step, Array<float, 2> smooth) {
    const Index height = image.shape[0], width = image.shape[1];
    const Index taps = kernel.size(), half = taps / 2;
    std::vector<float> ring(taps * width), down(width + 2 * half), across(width);
    std::vector<const float*> rows(taps), shifted(taps);
    for (Index k = 0; k < taps; ++k) shifted[k] = down.data() + k;
    Index read = 0;
    for (Index row = 0; row < smooth.shape[0]; ++row) {
        for (; read <= row * step + half; ++read) {
            float* clean = ring.data() + read % taps * width;
            const float* line = image[std::min(read, height - 1)].data;
            const float kept = read < height ? 1 : 0;
#pragma omp simd
            for (Index x = 0; x < width; ++x) clean[x] = kept * (std::isnan(line[x]) ? 0.F : line[x]);
        }
        for (Index k = 0; k < taps; ++k) rows[k] = ring.data() + (read + k) % taps * width;
        filter(kernel, rows, width, down.data() + half);
        float* out = smooth[row].data;
        filter(kernel, shifted, width, step == 1 ? out : across.data());
        for (Index column = 0; step > 1 && column < smooth.shape[1]; ++column) out[column] = across[column * step];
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

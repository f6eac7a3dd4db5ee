#include "loops.hpp"

namespace {

// The flat indices of the pixels over `threshold` that pass test(pixel, width), the outermost aside. Such pixels are
// few, so runs of them are first tried whole, in vector registers. The test must not branch.
template <typename Test>
std::vector<Index> where(Input<float, 2> image, float threshold, Test test) {
    constexpr Index RUN = 64;
    const Index width = image.shape[1], end = image.size() - width - 1;
    std::vector<Index> places;
    for (Index start = width + 1; start < end; start += RUN) {
        const float* run = image.data + start;
        if (start + RUN <= end) {
            int above = 0, passed = 0;
#pragma omp simd reduction(| : above)
            for (Index k = 0; k < RUN; ++k) above |= run[k] > threshold;
            if (!above) continue;
#pragma omp simd reduction(| : passed)
            for (Index k = 0; k < RUN; ++k) passed |= (run[k] > threshold) & test(run + k, width);
            if (!passed) continue;
        }
        for (Index k = 0; k < std::min(RUN, end - start); ++k) {
            if (run[k] > threshold && test(run + k, width) && (start + k + 1) % width > 1) places.push_back(start + k);
        }
    }
    return places;
}

VECTORISED std::vector<Index> find_spikes(Input<float, 2> image, float threshold, float share, float allowance) {
    return where(image, threshold, [=](const float* pixel, Index width) {
        const float least = share * pixel[0] - allowance;
        return static_cast<int>(pixel[-1] + pixel[1] < least) | static_cast<int>(pixel[-width] + pixel[width] < least);
    });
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
    return where(image, threshold, [](const float* pixel, Index width) {
        const auto highest = [=](Index way) {
            const float* row = pixel + way * width;
            const float a = row[-1], b = row[0], c = row[1], d = pixel[way], ab = a > b ? a : b, cd = c > d ? c : d;
            return ab > cd ? ab : cd;
        };
        return static_cast<int>(pixel[0] > highest(-1)) & static_cast<int>(pixel[0] >= highest(1));
    });
}
EXPORT(find_maxima);

}  // namespace

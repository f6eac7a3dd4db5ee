#include <array>
#include <limits>

#include "loops.hpp"
#include "modes.hpp"

namespace {

constexpr Index LONG_RUN = 512;  // planes are flat here, and their sums over so many pixels stay in the fastest cache

float trust(float weight, float full) { return std::min(weight * (1 / full), 1.0F); }

Run trust(const float* weights, float full) {
    std::array<float, RUN> shares;
#pragma omp simd
    for (Index x = 0; x < RUN; ++x) shares[x] = trust(weights[x], full);
    return run_at(shares.data());
}

VECTORISED void trimmed_mean(Input<float, 2> pixels, Input<float, 2> weight, Input<float, 1> flux_scale,
                             Array<float, 1> mean) {
    for (Index start = 0; start < mean.size(); start += LONG_RUN) {
        const Index size = std::min(LONG_RUN, mean.size() - start);
        std::array<float, LONG_RUN> sum{}, total{}, top{}, top_weight{};
        top.fill(-std::numeric_limits<float>::max());
        for (Index j = 0; j < flux_scale.size(); ++j) {
            const float *values = &pixels[j][start], *weights = &weight[j][start], scale = flux_scale[j];
            for (Index x = 0; x < size; x += RUN) prefetch(values + x, LONG_RUN), prefetch(weights + x, LONG_RUN);
            for (Index x = 0; x < size; ++x) {
                const float flux = values[x] * (1 / scale), own = weights[x] * scale * scale;
                const bool is_top = (own > 0) & (flux > top[x]);
                const float kept = is_top ? top[x] : flux, kept_weight = is_top ? top_weight[x] : own;
                sum[x] += kept_weight * kept;
                total[x] += kept_weight;
                top[x] = is_top ? flux : top[x];
                top_weight[x] = is_top ? own : top_weight[x];
            }
        }
        for (Index x = 0; x < size; ++x) {
            mean[start + x] = total[x] > 0 ? sum[x] / total[x] : (top_weight[x] > 0 ? top[x] : 0);
        }
    }
}
EXPORT(trimmed_mean);

// A gap is listed as its run's first pixel in the whole of `weight`. They come in the order of the pixels.
VECTORISED std::vector<Index> sum_coverage(Input<float, 2> weight, float full, Input<float, 2> shares,
                                           Array<float, 2> sums) {
    std::vector<Index> gaps;
    const Index area = weight.shape[1];
    for (Index start = 0; start < area; start += LONG_RUN) {
        const Index size = std::min(LONG_RUN, area - start);
        std::array<float, LONG_RUN> first{}, second{}, variance{}, count{};
        for (Index j = 0; j < weight.shape[0]; ++j) {
            const float *weights = &weight[j][start], a = shares[0][j], b = shares[1][j];
            for (Index x = 0; x < size; x += RUN) prefetch(weights + x, LONG_RUN);
            int short_of_full = 0;
            for (Index x = 0; x < size; ++x) {
                const float own = trust(weights[x], full);
                first[x] += a * own;
                second[x] += b * own;
                variance[x] += a * own / std::max(weights[x], full);
                count[x] += own > 0 ? 1.0F : 0.0F;
                short_of_full |= static_cast<int>(weights[x] < full);
            }
            for (Index run = 0; short_of_full && run < size; run += RUN) {
                int missing = 0;
#pragma omp simd reduction(+ : missing)
                for (Index x = run; x < run + RUN; ++x) missing += weights[x] < full;
                if (missing) gaps.push_back(j * area + start + run);
            }
        }
        Index plane = 0;
        for (const auto* part : {&first, &second, &variance, &count}) {
            std::copy_n(part->begin(), size, &sums[plane++][start]);
        }
    }
    return gaps;
}
EXPORT(sum_coverage);

// Zero where a residual is more than `limit` times the noise and the model's error together.
Run within(const Run& residual, const float* weights, const float* contrast, float error, float limit) {
    std::array<float, RUN> kept;
    run_at(kept.data()) = residual;
#pragma omp simd
    for (Index x = 0; x < RUN; ++x) {
        const float model = error * contrast[x], square = kept[x] * kept[x] * (1 / (limit * limit));
        kept[x] *= static_cast<float>(weights[x] * (square - model * model) <= 1);
    }
    return run_at(kept.data());
}

VECTORISED void project_residuals(Input<float, 2> pixels, Input<float, 2> weight, float full, Input<float, 2> loadings,
                                  Input<float, 2> modes, Input<float, 2> mixing, Input<float, 1> contrast,
                                  Input<float, 1> errors, float limit, Array<float, 2> sums) {
    for (Index start = 0; start < pixels.shape[1]; start += RUN) {
        Run totals[MOST_MODES]{};
        for (Index j = 0; j < pixels.shape[0]; ++j) {
            const float *values = &pixels[j][start], *weights = &weight[j][start];
            prefetch(values, 8 * RUN), prefetch(weights, 8 * RUN);
            Run residual = run_at(values) - predict(loadings[j], modes, start);
            if (errors.size()) residual = within(residual, weights, &contrast[start], errors[j], limit);
            residual *= trust(weights, full);
            for (Index k = 0; k < MOST_MODES; ++k) totals[k] += mixing[j][k] * residual;
        }
        for (Index k = 0; k < sums.shape[0]; ++k) run_at(&sums[k][start]) = totals[k];
    }
}
EXPORT(project_residuals);

VECTORISED void subtract_gaps(Input<float, 2> weight, float full, Input<Index, 1> gaps, Input<float, 2> loadings,
                              Input<float, 2> modes, Array<float, 2> sums) {
    for (const Index gap : gaps) {
        const Index j = gap / weight.shape[1], start = gap % weight.shape[1];
        const Run missing = (1 - trust(weight.data + gap, full)) * predict(loadings[j], modes, start);
        for (Index k = 0; k < loadings.shape[1]; ++k) run_at(&sums[k][start]) -= loadings[j][k] * missing;
    }
}
EXPORT(subtract_gaps);

VECTORISED void fill_gaps(Array<float, 2> pixels, Input<float, 2> weight, float full, Input<Index, 1> gaps,
                          Input<float, 2> loadings, Input<float, 2> modes, Input<float, 1> flux_scale,
                          Input<float, 1> floor) {
    for (const Index gap : gaps) {
        const Index j = gap / weight.shape[1], start = gap % weight.shape[1];
        std::array<float, RUN> fill;
        run_at(fill.data()) = predict(loadings[j], modes, start);
        for (Index x = 0; x < RUN; ++x) fill[x] = std::max(fill[x], flux_scale[j] * floor[start + x]);
        const Run own = trust(weight.data + gap, full);
        run_at(pixels.data + gap) = own * run_at(pixels.data + gap) + (1 - own) * run_at(fill.data());
    }
}
EXPORT(fill_gaps);

}  // namespace

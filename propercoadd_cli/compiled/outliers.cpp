#include "loops.hpp"
#include "modes.hpp"

namespace {

constexpr Index BLOCK = 4;
constexpr float LEAST_EXPOSURES = 3;
constexpr float TINY = 1e-30F;

// The columns of the table that has a row for each frame, and the planes that all frames share.
enum Column : std::uint8_t { FLUX_SCALE, PHOTON_VARIANCE, MODEL_ERROR, IS_SUSPECT };
enum Plane : std::uint8_t { LIGHT, CONTRAST, EXTRA_EXPOSURES };
enum Sum : std::uint8_t { SIGNAL, NOISE, COHERENT, SUMS };

// One frame's residuals on a row, less the mean of all frames'.
struct Offsets {
    const float *residual, *precision, *mean, *variance;
    float scale;

    float at(Index x) const { return residual[x] - scale * mean[x]; }
    float square(Index x) const { return at(x) * at(x) * precision[x]; }
    // The share of the mean that is the other frames'. Over it, the square is that of the offset from them alone.
    float freedom(Index x) const { return std::max(1 - precision[x] * scale * scale * variance[x], 1e-3F); }

    void count_beyond(float limit, Index width, int* __restrict counts) const {
        for (Index x = 0; x < width; ++x) counts[x] += static_cast<int>(square(x) > limit * limit * freedom(x));
    }

    void add_to_windows(const float* exposures, const float* contrast, float clip, Index width,
                        float* __restrict signal, float* __restrict noise, float* __restrict coherent) const {
        for (Index x = 0; x < width; ++x) {
            const float weight = precision[x] * static_cast<float>(exposures[x] >= LEAST_EXPOSURES);
            signal[x] += std::min(std::max(weight * at(x), -clip), clip);
            noise[x] += weight * freedom(x);
            coherent[x] += weight * contrast[x];
        }
    }
};

// One row of all frames: their residuals, the inverse variances of those, and their weighted mean in units of flux.
class Row {
public:
    Row(Input<float, 2> frames, Index width)
        : frames(frames),
          count(frames.shape[0]),
          width(width),
          residual(count * width),
          precision(count * width),
          mean(width),
          variance(width),
          exposures(width),
          objections(width) {}

    void read(Input<float, 3> pixels, Input<float, 3> weight, Input<float, 2> loadings, Input<float, 2> modes,
              Input<float, 3> shared, Index y) {
        const float *light = shared[LIGHT][y].data, *contrast = shared[CONTRAST][y].data;
        float *sum = mean.data(), *total = variance.data(), *votes = exposures.data();
        std::fill_n(sum, width, 0.0F);
        std::fill_n(total, width, TINY);
        std::copy_n(shared[EXTRA_EXPOSURES][y].data, width, votes);
        for (Index j = 0; j < count; ++j) {
            float *r = &residual[j * width], *p = &precision[j * width];
            const float *w = weight[j][y].data, scale = frames[j][FLUX_SCALE];
            const float photons = frames[j][PHOTON_VARIANCE], error = frames[j][MODEL_ERROR];
            for (Index run = 0; run < width; run += RUN) {
                const Index x = std::min(run, width - RUN);
                prefetch(&pixels[j][y][x], width), prefetch(w + x, width);
                run_at(r + x) = run_at(&pixels[j][y][x]) - predict(loadings[j], modes, y * width + x);
            }
#pragma omp simd
            for (Index x = 0; x < width; ++x) {
                p[x] = w[x] / (1 + w[x] * (photons * light[x] + error * error * contrast[x] * contrast[x]));
                sum[x] += p[x] * scale * r[x];
                total[x] += p[x] * scale * scale;
                votes[x] += w[x] > 0 ? 1.0F : 0.0F;
            }
        }
        for (Index x = 0; x < width; ++x) {
            variance[x] = 1 / total[x];
            mean[x] *= variance[x];
        }
    }

    // Calls `reject` with each outlier's frame and column, and takes it out of the mean.
    template <typename Reject>
    void judge(float limit, const Reject& reject) {
        std::fill(objections.begin(), objections.end(), 0);
        for (Index j = 0; j < count; ++j) {
            if (frames[j][IS_SUSPECT] == 0) continue;
            offsets(j).count_beyond(limit, width, objections.data());
        }
        for (Index x = 0; x < width; ++x) {
            if (objections[x] > 0) judge_pixel(x, limit, reject);
        }
    }

    // Adds what each pixel says of its window to `sums`, which is [frame, Sum, x].
    void add_to_windows(const float* contrast, float clip, float* sums) const {
        for (Index j = 0; j < count; ++j, sums += SUMS * width) {
            if (frames[j][IS_SUSPECT] == 0) continue;
            offsets(j).add_to_windows(exposures.data(), contrast, clip, width, sums, sums + width, sums + 2 * width);
        }
    }

    bool is_tested(Index x) const { return exposures[x] >= LEAST_EXPOSURES; }

private:
    Offsets offsets(Index j) const {
        return {&residual[j * width], &precision[j * width], mean.data(), variance.data(), frames[j][FLUX_SCALE]};
    }

    // The worst goes first, since it has pulled the mean away from the others.
    template <typename Reject>
    void judge_pixel(Index x, float limit, const Reject& reject) {
        std::vector<bool> is_out(count);
        for (int left = static_cast<int>(exposures[x]); left >= static_cast<int>(LEAST_EXPOSURES); --left) {
            Index culprit = -1;
            float highest = limit * limit, sum = 0, total = TINY;
            for (Index j = 0; j < count; ++j) {
                const float square =
                    is_out[j] ? 0 : frames[j][IS_SUSPECT] * offsets(j).square(x) / offsets(j).freedom(x);
                if (square > highest) highest = square, culprit = j;
            }
            if (culprit < 0) return;
            is_out[culprit] = true;
            reject(culprit, x);
            for (Index j = 0; j < count; ++j) {
                const float weight = is_out[j] ? 0 : precision[j * width + x] * frames[j][FLUX_SCALE];
                sum += weight * residual[j * width + x];
                total += weight * frames[j][FLUX_SCALE];
            }
            mean[x] = sum / total;
            variance[x] = 1 / total;
        }
    }

    Input<float, 2> frames;
    Index count, width;
    std::vector<float> residual, precision, mean, variance, exposures;
    std::vector<int> objections;
};

// Sums each BLOCK of `columns` into `blocks`, and clears them.
void sum_blocks(std::vector<float>& columns, std::vector<float>& blocks) {
    const float* values = columns.data();
#pragma omp simd
    for (size_t b = 0; b < blocks.size(); ++b) {
        blocks[b] = (values[BLOCK * b] + values[BLOCK * b + 1]) + (values[BLOCK * b + 2] + values[BLOCK * b + 3]);
    }
    std::fill(columns.begin(), columns.end(), 0.0F);
}

// One frame's windows from two rows of blocks, each [Sum, x].
void sum_windows(const float* lower, const float* upper, float error, Array<float, 1> windows) {
    const Index count = windows.size(), width = count + 1;
#pragma omp simd
    for (Index b = 0; b < count; ++b) {
        const auto total = [&](Index first) {
            return lower[first] + lower[first + 1] + upper[first] + upper[first + 1];
        };
        const float coherent = error * total(COHERENT * width + b);
        windows[b] = total(SIGNAL * width + b) / std::sqrt(total(NOISE * width + b) + coherent * coherent + TINY);
    }
}

VECTORISED std::vector<Index> find_outliers(Input<float, 3> pixels, Input<float, 3> weight, Input<float, 2> loadings,
                                            Input<float, 2> modes, Input<float, 2> frames, Input<float, 3> shared,
                                            float limit, float clip, Array<bool, 2> tested, Array<float, 3> windows) {
    const Index count = pixels.shape[0], height = pixels.shape[1], width = pixels.shape[2];
    std::vector<Index> outliers;
    std::vector<float> columns(count * SUMS * width), lower(columns.size() / BLOCK), upper(lower.size());
    Row row(frames, width);
    for (Index y = 0; y < height; ++y) {
        row.read(pixels, weight, loadings, modes, shared, y);
        row.judge(limit, [&](Index j, Index x) { outliers.push_back((j * height + y) * width + x); });
        for (Index x = 0; x < width; ++x) tested[y][x] = row.is_tested(x);
        row.add_to_windows(shared[CONTRAST][y].data, clip, columns.data());
        if (y % BLOCK < BLOCK - 1) continue;
        lower.swap(upper);
        sum_blocks(columns, upper);
        for (Index j = 0; j < count && y > BLOCK; ++j) {
            const Index first = j * SUMS * width / BLOCK;
            sum_windows(&lower[first], &upper[first], frames[j][MODEL_ERROR], windows[j][y / BLOCK - 1]);
        }
    }
    return outliers;
}
EXPORT(find_outliers);

}  // namespace

#include <array>
#include <limits>

#include "loops.hpp"
#include "sparse.hpp"

namespace {

using Flags = std::uint8_t;
constexpr Flags BAD = 1, SATURATED = 2, REJECTED = 8, UNUSABLE = BAD | SATURATED;
constexpr float WILDEST = 1e9F;  // keeps the squares and sums of a corrupt pixel within float32

VECTORISED Flags normalise_window(Array<float, 2> image, Array<Flags, 2> flags, Input<float, 2> sky, float scale,
                                  float saturation) {
    Flags seen = 0;
    for (Index y = 0; y < image.shape[0]; ++y) {
        float* line = image[y].data;
        Flags* marks = flags[y].data;
        const float* level = sky[y % sky.shape[0]].data;
        for (Index x = 0, width = image.shape[1]; x < width; ++x) {
            marks[x] |= line[x] >= saturation ? SATURATED : 0;
            line[x] = std::min(std::max((line[x] - level[x]) * scale, -WILDEST), WILDEST);
            seen |= marks[x];
        }
    }
    return seen;
}
EXPORT(normalise_window);

// The most and the least that a pixel can hold if it is starlight, as its opposite neighbours tell.
struct Bounds {
    float estimate = std::numeric_limits<float>::infinity(), highest = estimate, lowest = -estimate;
};

struct SpikeTest {
    Array<float, 2> image;
    Array<Flags, 2> flags;
    Input<float, 1> shoulders;
    float variance, photon_variance;

    bool is_witness(Index y, Index x) const {
        const bool is_inside = y >= 0 && y < image.shape[0] && x >= 0 && x < image.shape[1];
        return is_inside && (!(flags[y][x] & UNUSABLE) || flags[y][x] == (BAD | REJECTED));
    }

    Bounds bounds(Index y, Index x, float sigmas) const {
        constexpr std::array<std::array<Index, 2>, 4> STEPS{{{0, 1}, {1, 0}, {1, 1}, {1, -1}}};
        Bounds found;
        const auto tighten = [&](float sum, float count, float shoulder_sum) {
            const float mean = sum / count, peak = std::max(mean, sum / shoulder_sum);
            if (peak >= image[y][x]) return;
            const float own = variance + photon_variance * std::max(peak, 0.0F);
            const float others =
                (variance + photon_variance * std::max(mean, 0.0F)) * count / (shoulder_sum * shoulder_sum);
            const float highest = peak + sigmas * std::sqrt(own + others);
            if (highest < found.highest) found.highest = highest, found.estimate = peak;
        };
        float sum = 0, count = 0, shoulder_sum = 0;
        for (Index k = 0; k < 4; ++k) {
            const auto [dy, dx] = STEPS[k];
            if (!is_witness(y + dy, x + dx) || !is_witness(y - dy, x - dx)) continue;
            const float pair = image[y + dy][x + dx] + image[y - dy][x - dx];
            tighten(pair, 2, 2 * shoulders[k]);
            sum += pair, count += 2, shoulder_sum += 2 * shoulders[k];
        }
        if (count == 0) return found;
        tighten(sum, count, shoulder_sum);
        found.lowest = std::min(sum / count, 0.0F) - sigmas * std::sqrt(variance);
        return found;
    }
};

// Cold pixels go first, and bear no witness, or their neighbours would look sharp. A hot one is lowered to what a star
// could hold there, so that it neither hides another nor accuses a star.
VECTORISED Index flag_spikes(Array<float, 2> image, Array<Flags, 2> flags, Input<float, 1> shoulders, float variance,
                             float photon_variance, float sigmas, float fringe_sigmas) {
    const SpikeTest test{image, flags, shoulders, variance, photon_variance};
    const Index width = image.shape[1];
    std::vector<Index> cold, bright;
    const float least = sigmas * std::sqrt(variance);
    const auto stands_out = [&](float value) { return std::abs(value) > least; };
    for_each_rare(image.data, image.size(), stands_out, [&](Index k) {
        if (flags.data[k] & UNUSABLE) return;
        if (image.data[k] > 0) bright.push_back(k);
        if (image.data[k] < 0 && image.data[k] < test.bounds(k / width, k % width, sigmas).lowest) cold.push_back(k);
    });
    for (const Index k : cold) flags.data[k] |= BAD;

    auto count = static_cast<Index>(cold.size());
    std::vector<std::array<Index, 2>> fringe;
    const auto judge = [&](Index y, Index x, float limit) {
        if (!test.is_witness(y, x) || image[y][x] <= limit * std::sqrt(variance)) return;
        const Bounds bounds = test.bounds(y, x, limit);
        if (image[y][x] <= bounds.highest) return;
        count += !(flags[y][x] & BAD);
        flags[y][x] |= BAD | REJECTED;
        image[y][x] = bounds.estimate;
        for (Index k = 0; k < 9; ++k) fringe.push_back({y + k / 3 - 1, x + k % 3 - 1});
    };
    for (const Index k : bright) {
        judge(k / width, k % width, sigmas);
        while (!fringe.empty()) {
            const auto [y, x] = fringe.back();
            fringe.pop_back();
            judge(y, x, fringe_sigmas);
        }
    }
    for (const Index k : cold) flags.data[k] |= REJECTED;
    return count;
}
EXPORT(flag_spikes);

VECTORISED void bridge(Array<float, 2> image, Input<Flags, 2> flags, Index reach) {
    const Index height = image.shape[0], width = image.shape[1];
    const auto is_unusable = [](Flags marks) { return (marks & UNUSABLE) != 0; };
    for_each_rare(flags.data, flags.size(), is_unusable, [&](Index k) {
        const Index y = k / width, x = k % width;
        float sum = 0, total = 1.0F / static_cast<float>(reach * reach);
        for (const auto [step, room] :
             {std::array<Index, 2>{-1, x}, {1, width - 1 - x}, {-width, y}, {width, height - 1 - y}}) {
            Index distance = 1;
            while (distance <= std::min(room, reach) && is_unusable(flags.data[k + distance * step])) ++distance;
            if (distance > std::min(room, reach)) continue;
            const float weight = 1.0F / static_cast<float>(distance * distance);
            sum += weight * image.data[k + distance * step];
            total += weight;
        }
        image.data[k] = sum / total;
    });
}
EXPORT(bridge);

VECTORISED void spread_flags(Input<float, 2> image, Input<Flags, 2> flags, Index reach, float bright,
                             Index bright_reach, Array<Flags, 2> spread) {
    const Index height = image.shape[0], width = image.shape[1];
    const auto is_set = [](Flags marks) { return marks != 0; };
    for_each_rare(flags.data, flags.size(), is_set, [&](Index k) {
        const bool is_doubtful = flags.data[k] & UNUSABLE && std::abs(image.data[k]) > bright;
        const Index y = k / width, x = k % width, far = is_doubtful ? bright_reach : reach;
        for (Index i = std::max<Index>(y - 1 - far, 0); i <= std::min(y + far, height - 1); ++i) {
            for (Index j = std::max<Index>(x - 1 - far, 0); j <= std::min(x + far, width - 1); ++j) {
                spread[i][j] |= flags.data[k];
            }
        }
    });
}
EXPORT(spread_flags);

VECTORISED void apply_flags(Input<Flags, 2> flags, Array<float, 2> weight, Array<Flags, 2> mask) {
    const auto is_set = [](Flags marks) { return marks != 0; };
    for_each_rare(flags.data, flags.size(), is_set, [&](Index k) {
        mask.data[k] |= flags.data[k];
        if (flags.data[k] & UNUSABLE) weight.data[k] = 0;
    });
}
EXPORT(apply_flags);

// By doubling. The image lies in one long line, with a border, so that both axes are the same but for their stride.
VECTORISED void largest_nearby(Input<float, 2> image, Index reach, Array<float, 2> largest) {
    const Index height = image.shape[0], width = image.shape[1], span = width + 2 * reach;
    std::vector<float> line((height + 2 * reach + 1) * span, -std::numeric_limits<float>::infinity());
    for (Index y = 0; y < height; ++y) std::copy_n(image[y].data, width, &line[(y + reach) * span + reach]);
    float* values = line.data();
    auto length = static_cast<Index>(line.size());
    for (const Index stride : {Index{1}, span}) {
        for (Index covered = 1; covered <= 2 * reach;) {
            const Index step = std::min(covered, 2 * reach + 1 - covered);
            length -= step * stride;
            covered += step;
            for (Index k = 0; k < length; ++k) values[k] = std::max(values[k], values[k + step * stride]);
        }
    }
    for (Index y = 0; y < height; ++y) std::copy_n(&line[y * span], width, largest[y].data);
}
EXPORT(largest_nearby);

}  // namespace

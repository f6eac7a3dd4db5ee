#include "loops.hpp"

namespace {

double speckle_cloud(Array<float, 2> frame, Index y, Index x, Index ring) {
    const auto at = [&](Index dy, Index dx) {
        return frame[std::clamp<Index>(y + dy, 0, frame.shape[0] - 1)]
                    [std::clamp<Index>(x + dx, 0, frame.shape[1] - 1)];
    };
    double above = 0, below = 0, left = 0, right = 0;
    for (Index step = -ring; step <= ring; ++step) {
        above += at(ring, step);
        below += at(-ring, step);
        left += at(step, -ring);
        right += at(step, ring);
    }
    const double least = std::min({above + below, left + right, std::min(above, below) + std::min(left, right)});
    return std::max(least, 0.0) / static_cast<double>(4 * ring + 2);
}
EXPORT_BRIEF(speckle_cloud);

Index mend_speckle_rays(Array<float, 2> frame, Index ring, double spike, double sharpness, double cloud_margin,
                        double contrast, double darkest_cloud) {
    const Index last_y = frame.shape[0] - 1, last_x = frame.shape[1] - 1;
    Index count = 0;
    for (Index y = 0; y <= last_y; ++y) {
        const Array<float, 1> row = frame[y], above = frame[last_y - std::abs(last_y - y - 1)];
        const Array<float, 1> below = frame[std::abs(y - 1)];
        for (Index x = 0; x <= last_x; ++x) {
            const double excess = row[x] - spike;
            if (!(excess > 0)) continue;
            const float across = row[std::abs(x - 1)] + row[last_x - std::abs(last_x - x - 1)];
            const double beside = std::max(std::min(across, above[x] + below[x]) / 2, 0.0F);
            if (excess <= sharpness * beside) {
                // Four pixels of the square clear most of a bright star, at a ninth of the cost.
                const float up = frame[std::min(y + ring, last_y)][x], down = frame[std::max<Index>(y - ring, 0)][x];
                const float left = row[std::max<Index>(x - ring, 0)], right = row[std::min(x + ring, last_x)];
                if (excess < contrast * std::min({up, down, left, right})) continue;
            }
            const double cloud = speckle_cloud(frame, y, x, ring);
            const bool is_alone = excess > contrast * std::max(cloud, darkest_cloud);
            if (is_alone || excess > sharpness * beside + cloud_margin * cloud) {
                row[x] = static_cast<float>(is_alone ? std::min(cloud, beside) : beside);
                ++count;
            }
        }
    }
    return count;
}
EXPORT(mend_speckle_rays);

}  // namespace

#include <numeric>

#include "loops.hpp"

namespace {

// Lowers the water pixel by pixel. Each pixel's island ends at the level where it meets a higher one.
void flood_to_saddles(Input<double, 2> image, Input<int64_t, 1> order, Array<double, 1> saddles) {
    const Index height = image.shape[0], width = image.shape[1];
    std::vector<Index> rank(image.size(), -1), summit(order.size());
    std::iota(summit.begin(), summit.end(), 0);
    for (Index k = 0; k < order.size(); ++k) {
        rank[order[k]] = k;
        const Index row = order[k] / width, column = order[k] % width;
        Index own = k;
        for (Index y = std::max<Index>(row - 1, 0); y < std::min(row + 2, height); ++y) {
            for (Index x = std::max<Index>(column - 1, 0); x < std::min(column + 2, width); ++x) {
                Index other = rank[y * width + x];
                if (other < 0) continue;
                while (summit[other] != other) other = summit[other] = summit[summit[other]];
                if (other == own) continue;
                saddles[std::max(own, other)] = image[row][column];
                own = summit[std::max(own, other)] = std::min(own, other);
            }
        }
    }
}
EXPORT(flood_to_saddles);

}  // namespace

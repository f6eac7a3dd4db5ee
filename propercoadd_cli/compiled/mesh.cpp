#include <array>

#include "loops.hpp"

namespace {

// The up to four nodes that a position leans on, along an axis of `count` nodes.
struct Span {
    Index first = 0, count = 1;
    std::array<double, 4> weights{1, 0, 0, 0};

    Span(double position, Index nodes) {
        if (nodes == 1) return;
        const Index node = position > 0 ? static_cast<Index>(std::min(position, static_cast<double>(nodes - 2))) : 0;
        const double t = position - static_cast<double>(node);
        count = std::min<Index>(nodes, 4);
        first = std::clamp<Index>(node - 1, 0, nodes - count);
        weights = {};
        weights[node - first] = 1 - t;
        weights[node + 1 - first] = t;
        if (t <= 0 || t >= 1 || nodes == 2) return;
        // The cubic is the chord less the curvature at its two ends; an end node borrows its neighbour's.
        for (const Index end : {node, node + 1}) {
            const Index middle = std::clamp<Index>(end, 1, nodes - 2) - first;
            const double bend = 0.5 * t * (1 - t) * (end == node ? 1 - t : t);
            weights[middle - 1] -= bend;
            weights[middle] += 2 * bend;
            weights[middle + 1] -= bend;
        }
    }

    double of(Input<double, 1> row) const {
        double total = 0;
        for (Index k = 0; k < count; ++k) total += weights[k] * row[first + k];
        return total;
    }
};

void mesh_at_points(Input<double, 2> nodes, Input<double, 1> x, Input<double, 1> y, Array<double, 1> values) {
    for (Index point = 0; point < values.size(); ++point) {
        const Span across(x[point], nodes.shape[1]), down(y[point], nodes.shape[0]);
        values[point] = 0;
        for (Index k = 0; k < down.count; ++k) values[point] += down.weights[k] * across.of(nodes[down.first + k]);
    }
}
EXPORT_BRIEF(mesh_at_points);

// Each row of nodes is taken to the lattice's columns once, when it is first needed.
template <typename T>
VECTORISED void mesh_on_lattice(Input<double, 2> nodes, Input<double, 1> x, Input<double, 1> y, Array<T, 2> values) {
    const Index width = x.size();
    std::vector<Span> across;
    for (const double position : x) across.emplace_back(position, nodes.shape[1]);
    std::vector<T> lines(4 * width);
    std::array<Index, 4> held{-1, -1, -1, -1};
    for (Index i = 0; i < y.size(); ++i) {
        const Span down(y[i], nodes.shape[0]);
        std::array<T, 4> weights{};
        for (Index row = down.first; row < down.first + down.count; ++row) {
            weights[row % 4] = static_cast<T>(down.weights[row - down.first]);
            if (held[row % 4] == row) continue;
            held[row % 4] = row;
            for (Index j = 0; j < width; ++j) lines[row % 4 * width + j] = static_cast<T>(across[j].of(nodes[row]));
        }
        const T *a = lines.data(), *b = a + width, *c = b + width, *d = c + width;
        T* out = values[i].data;
        for (Index j = 0; j < width; ++j) {
            out[j] = weights[0] * a[j] + weights[1] * b[j] + weights[2] * c[j] + weights[3] * d[j];
        }
    }
}
constexpr auto& mesh_on_float32_lattice = mesh_on_lattice<float>;
constexpr auto& mesh_on_float64_lattice = mesh_on_lattice<double>;
EXPORT(mesh_on_float32_lattice);
EXPORT_BRIEF(mesh_on_float64_lattice);

}  // namespace

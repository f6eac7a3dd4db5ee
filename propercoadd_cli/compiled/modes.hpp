// A frame's prediction is a sum of a few images, its modes, which all frames share.
#pragma once

#include <array>

#include "loops.hpp"

// Pixels are taken in runs, whose sums stay in vector registers.
constexpr Index RUN = 16, MOST_MODES = 9;
using Run = float __attribute__((vector_size(4 * RUN), aligned(4)));

inline const Run& run_at(const float* first) { return *reinterpret_cast<const Run*>(first); }
inline Run& run_at(float* first) { return *reinterpret_cast<Run*>(first); }

// The loops go from frame to frame after a few pixels, which the CPU does not foresee.
inline void prefetch(const float* pixel, Index ahead) { __builtin_prefetch(pixel + ahead, 0, 2); }

// The modes are flat.
inline Run predict(Input<float, 1> loadings, Input<float, 2> modes, Index start) {
    Run even{}, odd{};
    Index k = 0;
    for (; k + 1 < loadings.size(); k += 2) {
        even += loadings[k] * run_at(&modes[k][start]);
        odd += loadings[k + 1] * run_at(&modes[k + 1][start]);
    }
    if (k < loadings.size()) even += loadings[k] * run_at(&modes[k][start]);
    return even + odd;
}

#include <array>

#include "loops.hpp"

namespace {

constexpr Index TAPS = 8;  // each way
constexpr double TAPER = 8, NUDGE = 1e-6, PI = 3.141592653589793;
using Taps = std::array<double, 2 * TAPS + 1>;

double tapered_sinc(double t) {
    if (std::abs(t) < 1e-12) return 1;
    const double taper = std::exp(TAPER * (std::sqrt(std::max(1 - t * t / (TAPS * TAPS), 0.0)) - 1));
    return taper * std::sin(PI * t) / (PI * t);
}

Index pixel_of(double position) { return static_cast<Index>(std::floor(position + 0.5)); }

// These move an image from the centre of the nearest pixel to `position`.
Taps shift_taps(double position, double nudge = 0) {
    const double fraction = position - std::floor(position + 0.5) + nudge;
    Taps taps{};
    for (Index k = 0; k <= 2 * TAPS; ++k) taps[k] = tapered_sinc(static_cast<double>(k - TAPS) + fraction);
    return taps;
}

Taps slope_taps(double position, const Taps& shift) {
    Taps taps = shift_taps(position, NUDGE);
    for (Index k = 0; k <= 2 * TAPS; ++k) taps[k] = (taps[k] - shift[k]) / NUDGE;
    return taps;
}

struct Box {
    Index x0, x1, y0, y1;

    static Box around(Input<double, 1> star, Index reach) {
        const Index x = pixel_of(star[1]), y = pixel_of(star[2]);
        return {x - reach, x + reach + 1, y - reach, y + reach + 1};
    }
    Box overlap(const Box& other) const {
        return {std::max(x0, other.x0), std::min(x1, other.x1), std::max(y0, other.y0), std::min(y1, other.y1)};
    }
    Box joined(const Box& other) const {
        return {std::min(x0, other.x0), std::max(x1, other.x1), std::min(y0, other.y0), std::max(y1, other.y1)};
    }
    bool is_empty() const { return x1 <= x0 || y1 <= y0; }
};

struct Psfs {
    Input<double, 3> planes;
    Input<int64_t, 2> cells;
    Input<double, 2> response;

    // Adds `flux` times the response times the PSF filtered by the taps, to `out`, which covers `box`.
    void add(double* out, const Box& box, Input<double, 1> star, Index reach, double flux, const Taps& across,
             const Taps& down) const {
        const Index centre = planes.shape[1] / 2, column = pixel_of(star[1]), row = pixel_of(star[2]);
        const Box drawn = Box::around(star, reach).overlap(box);
        std::vector<double> line;
        for (Index cell = 0; cell < cells.shape[0]; ++cell) {
            const Box part = drawn.overlap({cells[cell][0], cells[cell][1], cells[cell][2], cells[cell][3]});
            if (part.is_empty()) continue;
            const Index width = part.x1 - part.x0;
            for (Index y = part.y0; y < part.y1; ++y) {
                line.assign(width + 2 * TAPS, 0);
                for (Index k = 0; k <= 2 * TAPS; ++k) {
                    const double* source = &planes[cell][centre + y - row + k - TAPS][centre + part.x0 - column - TAPS];
                    for (Index i = 0; i < width + 2 * TAPS; ++i) line[i] += down[k] * source[i];
                }
                double* target = out + (y - box.y0) * (box.x1 - box.x0) + part.x0 - box.x0;
                const double* scale = &response[y][part.x0];
#pragma omp simd
                for (Index i = 0; i < width; ++i) {
                    double value = 0;
                    for (Index k = 0; k <= 2 * TAPS; ++k) value += across[k] * line[i + k];
                    target[i] += flux * value * scale[i];
                }
            }
        }
    }
};

VECTORISED void subtract_psf_stars(Array<double, 2> image, Index left, Index bottom, Input<double, 2> stars,
                                   Input<int64_t, 1> reach, Input<double, 3> planes, Input<int64_t, 2> cells,
                                   Input<double, 2> response) {
    const Psfs psfs{planes, cells, response};
    const Box box{left, left + image.shape[1], bottom, bottom + image.shape[0]};
    for (Index n = 0; n < stars.shape[0]; ++n) {
        psfs.add(image.data, box, stars[n], reach[n], -stars[n][0], shift_taps(stars[n][1]), shift_taps(stars[n][2]));
    }
}
EXPORT(subtract_psf_stars);

VECTORISED void psf_stars_normal_equations(Input<int64_t, 2> groups, Input<double, 2> stars, Input<int64_t, 1> reach,
                                           Input<double, 3> planes, Input<int64_t, 2> cells, Input<double, 2> response,
                                           Input<double, 2> residual, Input<double, 2> variance,
                                           Array<double, 3> curvature, Array<double, 2> gradient,
                                           Array<double, 3> scatter) {
    const Psfs psfs{planes, cells, response};
    const Index unknowns = 3 * groups.shape[1];
    std::vector<double> terms;
    for (Index g = 0; g < groups.shape[0]; ++g) {
        Box box = Box::around(stars[groups[g][0]], 0);
        for (const Index n : groups[g]) box = box.joined(Box::around(stars[n], reach[n]));
        box = box.overlap({0, residual.shape[1], 0, residual.shape[0]});
        if (box.is_empty()) continue;
        const Index width = box.x1 - box.x0, area = width * (box.y1 - box.y0);
        terms.assign(unknowns * area, 0);
        for (Index k = 0; k < groups.shape[1]; ++k) {
            const Index n = groups[g][k];
            const Input<double, 1> star = stars[n];
            const Taps across = shift_taps(star[1]), down = shift_taps(star[2]);
            psfs.add(&terms[3 * k * area], box, star, reach[n], 1, across, down);
            psfs.add(&terms[(3 * k + 1) * area], box, star, reach[n], 1, slope_taps(star[1], across), down);
            psfs.add(&terms[(3 * k + 2) * area], box, star, reach[n], 1, across, slope_taps(star[2], down));
        }
        for (Index a = 0; a < unknowns; ++a) {
            for (Index b = 0; b <= a; ++b) {
                double plain = 0, weighted = 0, pull = 0;
                for (Index y = box.y0; y < box.y1; ++y) {
                    const double* one = &terms[a * area + (y - box.y0) * width];
                    const double* other = &terms[b * area + (y - box.y0) * width];
                    const double *noise = &variance[y][box.x0], *left = &residual[y][box.x0];
#pragma omp simd reduction(+ : plain, weighted, pull)
                    for (Index i = 0; i < width; ++i) {
                        plain += one[i] * other[i];
                        weighted += one[i] * other[i] * noise[i];
                        pull += one[i] * left[i];
                    }
                }
                curvature[g][a][b] = curvature[g][b][a] = plain;
                scatter[g][a][b] = scatter[g][b][a] = weighted;
                gradient[g][a] = pull;
            }
        }
    }
}
EXPORT(psf_stars_normal_equations);

void add_profile_stars(Array<float, 2> image, Input<double, 2> stars, Input<double, 2> form, double reach,
                       Input<double, 1> profile) {
    for (Index n = 0; n < stars.shape[0]; ++n) {
        const double flux = stars[n][0], x = stars[n][1], y = stars[n][2], fwhm = stars[n][3];
        const double per_area = 1 / (fwhm * fwhm);
        const Box box =
            Box::around(stars[n], static_cast<Index>(reach * fwhm) + 1).overlap({0, image.shape[1], 0, image.shape[0]});
        for (Index row = box.y0; row < box.y1; ++row) {
            for (Index column = box.x0; column < box.x1; ++column) {
                const double dx = static_cast<double>(column) - x, dy = static_cast<double>(row) - y;
                const double place =
                    per_area * (form[0][0] * dx * dx + 2 * form[0][1] * dx * dy + form[1][1] * dy * dy);
                const auto step = static_cast<Index>(place);
                if (step >= profile.size() - 1) continue;
                const double rise = (place - static_cast<double>(step)) * (profile[step + 1] - profile[step]);
                image[row][column] = static_cast<float>(image[row][column] + flux * per_area * (profile[step] + rise));
            }
        }
    }
}
EXPORT(add_profile_stars);

}  // namespace

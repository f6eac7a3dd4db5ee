#include <array>

#include "loops.hpp"

namespace {

constexpr Index TAPS = 6;  // each way, of a windowed sinc: it neither blurs nor displaces a sampled star
using Taps = std::array<float, 2 * TAPS>;

Index below(double value) { return static_cast<Index>(std::floor(value)); }
Index nearest(double value) { return static_cast<Index>(std::rint(value)); }

// NaN off the frame, as on a bad pixel.
float pixel(Input<float, 2> image, Index x, Index y) {
    const bool is_inside = 0 <= y && y < image.shape[0] && 0 <= x && x < image.shape[1];
    return is_inside ? image.data[y * image.shape[1] + x] : NAN;
}

// The weights of the samples 1 - TAPS to TAPS for a point `fraction` beyond sample 0. The window is (1 - u²)³.
Taps sinc_taps(double fraction) {
    std::array<double, 2 * TAPS> weights{};
    double total = 0;
    for (Index k = 0; k < 2 * TAPS; ++k) {
        const double distance = static_cast<double>(k - TAPS + 1) - fraction;
        const double window = 1 - distance * distance / (TAPS * TAPS);
        weights[k] = (k % 2 ? -1 : 1) * window * window * window / (distance == 0 ? 1e-30 : distance);
        total += weights[k];
    }
    Taps taps{};
    for (Index k = 0; k < 2 * TAPS; ++k) taps[k] = static_cast<float>(weights[k] / total);
    return taps;
}

// The same for the derivative, times `scale`.
Taps slope_taps(double fraction, double scale) {
    constexpr double STEP = 0.01;
    Taps taps = sinc_taps(fraction + STEP);
    const Taps before = sinc_taps(fraction - STEP);
    for (Index k = 0; k < 2 * TAPS; ++k) taps[k] = (taps[k] - before[k]) * static_cast<float>(scale / (2 * STEP));
    return taps;
}

// Interpolates a square of `side` points, `step` samples apart, one axis after the other.
class Sampler {
public:
    Sampler(Index side, Index step)
        : side(side),
          step(step),
          span((side - 1) * step + 2 * TAPS),
          patch(span * span),
          rows(side * span + 2 * TAPS) {}

    // Takes the samples around (x, y) of the sum of terms[k] * planes[k]. NaN and the outside count as 0.
    void gather(Input<float, 3> planes, Input<float, 1> terms, double x, double y) {
        const Index x0 = below(x) - side / 2 * step - TAPS + 1, y0 = below(y) - side / 2 * step - TAPS + 1;
        const Index left = std::max<Index>(-x0, 0), right = std::min(span, planes.shape[2] - x0);
        std::fill(patch.begin(), patch.end(), 0.F);
        for (Index k = 0; k < terms.size(); ++k) {
            const float term = terms[k];
            if (term == 0) continue;
            for (Index j = std::max<Index>(-y0, 0); j < std::min(span, planes.shape[1] - y0); ++j) {
                const float* line = planes[k][y0 + j].data;
                float* out = patch.data() + j * span;
#pragma omp simd
                for (Index i = left; i < right; ++i) out[i] += std::isnan(line[x0 + i]) ? 0.F : term * line[x0 + i];
            }
        }
    }

    void along_y(const Taps& taps) {
        for (Index j = 0; j < side; ++j)
            filter(taps, patch.data() + j * step * span, span, span, rows.data() + j * span);
    }

    // The rows are filtered as one long line, which is quicker than picking the points first.
    void along_x(const Taps& taps, float* out) {
        line.resize(side * span);
        filter(taps, rows.data(), 1, side * span, line.data());
        for (Index j = 0; j < side; ++j) {
            for (Index i = 0; i < side; ++i) out[j * side + i] = line[j * span + i * step];
        }
    }

private:
    static void filter(const Taps taps, const float* in, Index stride, Index count, float* out) {
#pragma omp simd
        for (Index n = 0; n < count; ++n) {
            float total = 0;
#pragma GCC unroll 12
            for (Index k = 0; k < 2 * TAPS; ++k) total += taps[k] * in[n + k * stride];
            out[n] = total;
        }
    }

    Index side, step, span;
    std::vector<float> patch, rows, line;
};

VECTORISED void sample_stamps(Input<float, 3> planes, Input<float, 2> terms, Input<double, 1> x, Input<double, 1> y,
                              Index step, Array<float, 3> stamps) {
    Sampler sampler(stamps.shape[1], step);
    for (Index star = 0; star < x.size(); ++star) {
        sampler.gather(planes, terms[star], x[star], y[star]);
        sampler.along_y(sinc_taps(y[star] - std::floor(y[star])));
        sampler.along_x(sinc_taps(x[star] - std::floor(x[star])), stamps[star].data);
    }
}
EXPORT(sample_stamps);

void cut_stamps(Input<float, 2> image, Input<double, 1> x, Input<double, 1> y, Array<float, 3> stamps) {
    const Index side = stamps.shape[1];
    for (Index star = 0; star < x.size(); ++star) {
        const Index x0 = nearest(x[star]) - side / 2, y0 = nearest(y[star]) - side / 2;
        float* out = stamps[star].data;
        std::fill_n(out, side * side, NAN);
        const Index left = std::max<Index>(-x0, 0), right = std::min(side, image.shape[1] - x0);
        for (Index j = std::max<Index>(-y0, 0); left < right && j < std::min(side, image.shape[0] - y0); ++j) {
            std::copy_n(image[y0 + j].data + x0 + left, right - left, out + j * side + left);
        }
    }
}
EXPORT(cut_stamps);

// Sums over a star's window, of the model m, its slopes x and y with the star's place, and the data d.
struct Sums {
    double mm = 0, md = 0, mx = 0, my = 0, xx = 0, yy = 0, xy = 0, xd = 0, yd = 0;
    double dd = 0, m3 = 0, m4 = 0, m3d = 0, m2d2 = 0, lost = 0, brightest = 0, peak = 0;

    void add(double m, double x, double y, double d) {
        peak = std::max(peak, m);
        if (std::isnan(d)) {
            lost += m * m;
            return;
        }
        mm += m * m, md += m * d, mx += m * x, my += m * y, dd += d * d - 1;
        xx += x * x, yy += y * y, xy += x * y, xd += x * d, yd += y * d;
        m3 += m * m * m, m4 += m * m * m * m, m3d += m * m * m * d, m2d2 += m * m * d * d;
        brightest = std::max(brightest, d);
    }
};

// Gauss-Newton steps in position, with the flux solved for. `row` starts as (x, y) and gets the fields of a Fits.
void fit_star(Input<float, 2> image, Input<float, 3> planes, Input<float, 1> terms, Index oversampling, Index half,
              Array<double, 1> row) {
    constexpr int MOST_STEPS = 15;
    const Index side = 2 * half + 1, centre = planes.shape[1] / 2;
    const auto fine = static_cast<double>(oversampling);
    Sampler sampler(side, oversampling);
    std::vector<float> model(side * side), slope_x(side * side), slope_y(side * side);
    double x = row[0], y = row[1], column = std::rint(x), line = std::rint(y);
    for (int steps = 0; steps < MOST_STEPS; ++steps) {
        if (std::max(std::abs(x - column), std::abs(y - line)) > 1.5) column = std::rint(x), line = std::rint(y);
        const double u = static_cast<double>(centre) + (column - x) * fine;
        const double v = static_cast<double>(centre) + (line - y) * fine;
        const Taps across = sinc_taps(u - std::floor(u));
        sampler.gather(planes, terms, u, v);
        sampler.along_y(sinc_taps(v - std::floor(v)));
        sampler.along_x(across, model.data());
        sampler.along_x(slope_taps(u - std::floor(u), -fine), slope_x.data());
        sampler.along_y(slope_taps(v - std::floor(v), -fine));
        sampler.along_x(across, slope_y.data());
        Sums s;
        const Index x0 = nearest(column) - half, y0 = nearest(line) - half;
        for (Index j = 0, k = 0; j < side; ++j) {
            for (Index i = 0; i < side; ++i, ++k) s.add(model[k], slope_x[k], slope_y[k], pixel(image, x0 + i, y0 + j));
        }
        if (!(s.md > 0)) return;
        const double flux = s.md / s.mm, xd = s.xd / flux - s.mx, yd = s.yd / flux - s.my;
        const double xx = s.xx - s.mx * s.mx / s.mm, yy = s.yy - s.my * s.my / s.mm, xy = s.xy - s.mx * s.my / s.mm;
        const double determinant = xx * yy - xy * xy;
        const double step_x = (yy * xd - xy * yd) / determinant, step_y = (xx * yd - xy * xd) / determinant;
        const double length = std::hypot(step_x, step_y);
        if (!(length < 1e3)) return;
        const double damping = std::min(1.0, 0.25 * static_cast<double>(half) / (length + 1e-9));
        x += damping * step_x, y += damping * step_y;
        if (length < 0.002 + 0.1 / (flux * std::sqrt(xx + yy))) {  // or a seventh of the error
            const double level = flux * std::abs(s.m3) / s.mm, slope_power = 2 * determinant / (xx + yy);
            const double misfit = (s.m2d2 - 2 * flux * s.m3d + flux * flux * s.m4) / s.mm;
            const double unexplained = s.dd - flux * s.md, lost = s.lost / (s.lost + s.mm);
            const std::array fields{x,      y,           flux,        s.mm,          level, slope_power,
                                    misfit, unexplained, s.brightest, flux * s.peak, lost};
            std::copy(fields.begin(), fields.end(), row.data);
            return;
        }
    }
}

VECTORISED void fit_stars(Input<float, 2> image, Input<float, 3> planes, Input<float, 2> terms, Index oversampling,
                          Input<Index, 1> halves, Array<double, 2> table) {
    for (Index star = 0; star < halves.size(); ++star) {
        fit_star(image, planes, terms[star], oversampling, halves[star], table[star]);
    }
}
EXPORT(fit_stars);

// A symmetric matrix of two by two.
struct Ellipse {
    double xx, yy, xy;

    double determinant() const { return xx * yy - xy * xy; }
    bool is_positive() const { return xx > 0 && determinant() > 0; }
    Ellipse inverse() const { return {yy / determinant(), xx / determinant(), -xy / determinant()}; }
    Ellipse less(double part, Ellipse other) const {
        return {xx - part * other.xx, yy - part * other.yy, xy - part * other.xy};
    }
};

// Adapts `row`, (x, y, flux, xx, yy, xy), until the Gaussian is its own best window.
void fit_gaussian(Input<float, 2> image, double narrowest, double widest, Array<double, 1> row) {
    constexpr int MOST_STEPS = 25;
    constexpr double FLOOR = 0.6;  // added to the window's variance, or it would close in on one pixel of a sharp star
    constexpr double REACH = 3.7;  // sigmas
    constexpr double MOST_LOST = 0.003, SETTLED = 0.006, PI = 3.141592653589793;
    double x = row[0], y = row[1];
    Ellipse shape{row[3], row[4], row[5]};
    for (int steps = 0; steps < MOST_STEPS; ++steps) {
        const Ellipse window{shape.xx + FLOOR, shape.yy + FLOOR, shape.xy}, form = window.inverse();
        const Index stride = 1 + below(std::sqrt(window.determinant() / (window.xx + window.yy)) / 4);
        const auto gap = static_cast<double>(stride);
        const double reach_y = REACH * std::sqrt(window.yy), bend = std::exp(-form.xx * gap * gap);
        double total = 0, sx = 0, sy = 0, sxx = 0, syy = 0, sxy = 0, lost = 0;
        for (Index j = below((y - reach_y + 1) / gap) * stride; j <= below(y + reach_y); j += stride) {
            // Along the window's chord, each weight is the last times a ratio that itself changes by a fixed factor.
            const double dy = static_cast<double>(j) - y, room = REACH * REACH - dy * dy / window.yy;
            if (room <= 0) continue;
            const double middle = x + dy * window.xy / window.yy, chord = std::sqrt(room / form.xx);
            const Index first = (below((middle - chord) / gap) + 1) * stride, last = below(middle + chord);
            const double start = static_cast<double>(first) - middle;
            double weight = std::exp(-0.5 * (form.xx * start * start + dy * dy / window.yy));
            double ratio = std::exp(-form.xx * gap * (start + gap / 2));
            for (Index i = first; i <= last; i += stride, weight *= ratio, ratio *= bend) {
                const double dx = static_cast<double>(i) - x, value = weight * pixel(image, i, j);
                if (std::isnan(value)) {
                    lost += weight * weight;
                    continue;
                }
                total += value, sx += value * dx, sy += value * dy;
                sxx += value * dx * dx, syy += value * dy * dy, sxy += value * dx * dy;
            }
        }
        if (!(total > 0)) return;
        sx /= total, sy /= total;
        const Ellipse seen{sxx / total - sx * sx, syy / total - sy * sy, sxy / total - sx * sy};
        if (!seen.is_positive()) return;
        // Inverse covariances add in a product of Gaussians. Taking off less than the window's bounds the growth.
        double part = 1;
        while (part > 1e-9 && !seen.inverse().less(1.2 * part, form).is_positive()) part *= 0.8;
        const Ellipse next = seen.inverse().less(part, form).inverse();
        const double change = std::abs(next.xx - shape.xx) / window.xx + std::abs(next.yy - shape.yy) / window.yy;
        shape = next, x += 2 * sx, y += 2 * sy;
        const double middle = (shape.xx + shape.yy) / 2, split = std::hypot((shape.xx - shape.yy) / 2, shape.xy);
        if (!(middle - split > narrowest * narrowest / 4 && middle + split < widest * widest)) return;
        if (change + 100 * (sx * sx / window.xx + sy * sy / window.yy) > SETTLED) continue;
        if (lost * gap * gap < MOST_LOST * PI * std::sqrt(window.determinant()) &&
            middle - split > narrowest * narrowest) {
            const double flux =
                total * gap * gap * std::sqrt(shape.less(-1, window).determinant() / window.determinant());
            const std::array fields{x, y, flux, shape.xx, shape.yy, shape.xy};
            std::copy(fields.begin(), fields.end(), row.data);
        }
        return;
    }
}

void fit_gaussians(Input<float, 2> image, double narrowest, double widest, Array<double, 2> table) {
    for (Index star = 0; star < table.shape[0]; ++star) fit_gaussian(image, narrowest, widest, table[star]);
}
EXPORT(fit_gaussians);

}  // namespace

// Two-dimensional real Fourier transforms in float32, by Cooley and Tukey's method. Eight lines run side by side in
// vector registers. Sides are multiples of 8, at least 16, with no prime factor above 5.
#include <array>
#include <complex>
#include <utility>

#include "loops.hpp"

namespace {

constexpr Index LANES = 8;
using Lanes = float __attribute__((vector_size(4 * LANES), aligned(4)));
using Quad = float __attribute__((vector_size(16), aligned(4)));
using Complex = std::complex<float>;

// One value of each of eight lines.
struct alignas(64) Values {
    Lanes re, im;

    // Assigned part by part: as a block, the copy goes through memory and stalls.
    void set(const Values& other) { re = other.re, im = other.im; }

    Values operator+(const Values& other) const { return {re + other.re, im + other.im}; }
    Values operator-(const Values& other) const { return {re - other.re, im - other.im}; }
    Values operator*(float factor) const { return {re * factor, im * factor}; }
    Values operator*(Complex by) const { return {re * by.real() - im * by.imag(), re * by.imag() + im * by.real()}; }
    Values over_i() const { return {im, -re}; }
    Values conj() const { return {re, -im}; }
};

std::array<Values, 2> butterfly(const Values& a, const Values& b) { return {a + b, a - b}; }

std::array<Values, 3> butterfly(const Values& a, const Values& b, const Values& c) {
    const Values even = a - (b + c) * 0.5F, odd = (b - c).over_i() * 0.8660254038F;
    return {a + (b + c), even + odd, even - odd};
}

std::array<Values, 4> butterfly(const Values& a, const Values& b, const Values& c, const Values& d) {
    const Values odd = (b - d).over_i();
    return {(a + c) + (b + d), (a - c) + odd, (a + c) - (b + d), (a - c) - odd};
}

std::array<Values, 5> butterfly(const Values& a, const Values& b, const Values& c, const Values& d, const Values& e) {
    constexpr float COS1 = 0.3090169944F, COS2 = -0.8090169944F, SIN1 = 0.9510565163F, SIN2 = 0.5877852523F;
    const Values outer = b + e, inner = c + d, outer_step = (b - e).over_i(), inner_step = (c - d).over_i();
    const Values even1 = a + outer * COS1 + inner * COS2, odd1 = outer_step * SIN1 + inner_step * SIN2;
    const Values even2 = a + outer * COS2 + inner * COS1, odd2 = outer_step * SIN2 - inner_step * SIN1;
    return {a + outer + inner, even1 + odd1, even2 + odd2, even2 - odd2, even1 - odd1};
}

// Splits each run of `run` values into as many parts as there are PARTs.
template <size_t... PART>
void split_runs(Values* line, Input<Complex, 1> twiddles, Index run, std::index_sequence<PART...> /*parts*/) {
    const Index size = twiddles.size(), apart = run / sizeof...(PART), runs = size / run;
    for (Index first = 0; first < apart; ++first) {
        const std::array<Complex, sizeof...(PART)> turns{twiddles[PART * first * runs]...};
        for (Values* at = line + first; at < line + size; at += run) {
            const auto parts = butterfly(at[PART * apart]...);
            if (first == 0) {
                (at[PART * apart].set(parts[PART]), ...);
            } else {
                (at[PART * apart].set(PART ? parts[PART] * turns[PART] : parts[PART] * 1.0F), ...);
            }
        }
    }
}

// The transforms along one axis. They work in place, within the fastest cache, and leave result k at order[k].
struct Axis {
    Input<Complex, 1> twiddles;
    Input<Index, 1> order;

    VECTORISED void transform(Values* line) const {
        Index run = order.size();
        for (; run % 4 == 0; run /= 4) split_runs(line, twiddles, run, std::make_index_sequence<4>());
        for (; run % 2 == 0; run /= 2) split_runs(line, twiddles, run, std::make_index_sequence<2>());
        for (; run % 3 == 0; run /= 3) split_runs(line, twiddles, run, std::make_index_sequence<3>());
        for (; run % 5 == 0; run /= 5) split_runs(line, twiddles, run, std::make_index_sequence<5>());
    }
};

// The lanes PICK of `a` and `b` laid end to end.
template <int... PICK, typename Vector>
Vector shuffle(Vector a, Vector b) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, PICK...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){PICK...});
#endif
}

// Copies 4 x 4 floats with rows and columns exchanged.
void transpose(const float* source, Index source_step, float* target, Index target_step) {
    const auto row = [&](Index y) -> Quad { return *reinterpret_cast<const Quad*>(source + y * source_step); };
    const auto put = [&](Index y, Quad values) { *reinterpret_cast<Quad*>(target + y * target_step) = values; };
    const Quad a = row(0), b = row(1), c = row(2), d = row(3);
    const Quad e = shuffle<0, 4, 1, 5>(a, b), f = shuffle<2, 6, 3, 7>(a, b);
    const Quad g = shuffle<0, 4, 1, 5>(c, d), h = shuffle<2, 6, 3, 7>(c, d);
    put(0, shuffle<0, 1, 4, 5>(e, g));
    put(1, shuffle<2, 3, 6, 7>(e, g));
    put(2, shuffle<0, 1, 4, 5>(f, h));
    put(3, shuffle<2, 3, 6, 7>(f, h));
}

// Four columns of sixteen rows become four Values, with the first eight rows as real parts; and the reverse.
void read_columns(const float* rows, Index step, Values* to) {
    for (Index y = 0; y < 2 * LANES; y += 4) transpose(rows + y * step, step, reinterpret_cast<float*>(to) + y, 16);
}

void write_columns(const Values* from, float* rows, Index step) {
    for (Index y = 0; y < 2 * LANES; y += 4) {
        transpose(reinterpret_cast<const float*>(from) + y, 16, rows + y * step, step);
    }
}

// Eight complex numbers as numpy stores them, and the reverse. Their order among the lanes does not matter.
Values unpack(const Complex* numbers) {
    const Lanes a = *reinterpret_cast<const Lanes*>(numbers), b = *reinterpret_cast<const Lanes*>(numbers + 4);
    return {shuffle<0, 2, 8, 10, 4, 6, 12, 14>(a, b), shuffle<1, 3, 9, 11, 5, 7, 13, 15>(a, b)};
}

void pack(const Values& values, Complex* numbers) {
    *reinterpret_cast<Lanes*>(numbers) = shuffle<0, 8, 1, 9, 4, 12, 5, 13>(values.re, values.im);
    *reinterpret_cast<Lanes*>(numbers + 4) = shuffle<2, 10, 3, 11, 6, 14, 7, 15>(values.re, values.im);
}

// Reading a line backwards makes its transform the inverse one. The last strip overlaps the one before it, so that
// it must be read before that one is written.
void transform_columns(Array<Complex, 2> spectrum, const Axis& axis, bool is_inverse) {
    const Index rows = spectrum.shape[0], columns = spectrum.shape[1];
    std::vector<Values> line(rows), last(rows);
    const auto read = [&](Index x, Values* to) {
        for (Index y = 0; y < rows; ++y) {
            to[is_inverse && y ? rows - y : y].set(unpack(&spectrum[y][x]));
        }
        axis.transform(to);
    };
    const auto write = [&](const Values* from, Index x) {
        for (Index y = 0; y < rows; ++y) pack(from[axis.order[y]], &spectrum[y][x]);
    };
    read(columns - LANES, last.data());
    for (Index x = 0; x + LANES < columns; x += LANES) {
        read(x, line.data());
        write(line.data(), x);
    }
    write(last.data(), columns - LANES);
}

// Two real rows make one complex line. The last block of rows, or of frequencies, overlaps the one before it.
VECTORISED void rfft2(Input<float, 2> image, Input<Complex, 1> y_twiddles, Input<Index, 1> y_order,
                      Input<Complex, 1> x_twiddles, Input<Index, 1> x_order, Array<Complex, 2> spectrum) {
    const Index rows = image.shape[0], width = image.shape[1], half = width / 2;
    std::vector<Values> line(width);
    for (Index block = 0; block < rows; block += 2 * LANES) {
        const Index y = std::min(block, rows - 2 * LANES);
        for (Index x = 0; x < width; x += 4) read_columns(&image[y][x], width, &line[x]);
        Axis{x_twiddles, x_order}.transform(line.data());
        for (Index pair = 0; pair <= half; pair += 2) {
            const Index first = std::min(pair, half - 1);
            Values parts[4];
            for (Index step = 0, k = first; step < 4; step += 2, ++k) {
                const Values up = line[x_order[k]], down = line[x_order[k ? width - k : 0]].conj();
                parts[step] = (up + down) * 0.5F;
                parts[step + 1] = (up - down).over_i() * 0.5F;
                std::swap(parts[step].im, parts[step + 1].re);
            }
            write_columns(parts, reinterpret_cast<float*>(&spectrum[y][first]), 2 * (half + 1));
        }
    }
    transform_columns(spectrum, {y_twiddles, y_order}, false);
}
EXPORT(rfft2);

VECTORISED void irfft2(Array<Complex, 2> spectrum, Input<Complex, 1> y_twiddles, Input<Index, 1> y_order,
                       Input<Complex, 1> x_twiddles, Input<Index, 1> x_order, Array<float, 2> image) {
    const Index rows = image.shape[0], width = image.shape[1], half = width / 2;
    const float scale = 1.0F / static_cast<float>(image.size());
    transform_columns(spectrum, {y_twiddles, y_order}, true);
    std::vector<Values> line(width);
    for (Index block = 0; block < rows; block += 2 * LANES) {
        const Index y = std::min(block, rows - 2 * LANES);
        for (Index pair = 0; pair <= half; pair += 2) {
            const Index first = std::min(pair, half - 1);
            Values parts[4];
            read_columns(reinterpret_cast<float*>(&spectrum[y][first]), 2 * (half + 1), parts);
            for (Index step = 0, k = first; step < 4; step += 2, ++k) {
                const Values real = parts[step] * scale, imaginary = parts[step + 1].over_i() * scale;
                if (k == 0 || k == half) {
                    line[k].set(real);
                } else {
                    line[k].set(real + imaginary);
                    line[width - k].set(real - imaginary);
                }
            }
        }
        Axis{x_twiddles, x_order}.transform(line.data());
        for (Index x = 0; x < width; x += 4) {
            const Values parts[4]{line[x_order[x]], line[x_order[x + 1]], line[x_order[x + 2]], line[x_order[x + 3]]};
            write_columns(parts, &image[y][x], width);
        }
    }
}
EXPORT(irfft2);

}  // namespace

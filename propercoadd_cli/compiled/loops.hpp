// What all loops share: a view of a numpy array, and the way to offer a function to Python.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <type_traits>
#include <vector>

// Compiles a function, and all that it calls, once for each width of vector registers. The CPU's own is chosen when
// the module is loaded. Where the toolchain cannot do that, the baseline serves: on ARM there is no other.
// An exception cannot leave such a function.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((flatten, target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif

using Index = std::ptrdiff_t;

// A C-ordered array that Python owns. a[i] is a plane, a row or a value.
template <typename T, int N>
struct Array {
    T* data;
    Index shape[N];

    Index size() const {
        Index count = 1;
        for (Index side : shape) count *= side;
        return count;
    }

    decltype(auto) operator[](Index i) const {
        if constexpr (N == 1) {
            return data[i];
        } else {
            Array<T, N - 1> part{};
            std::copy(shape + 1, shape + N, part.shape);
            part.data = data + i * part.size();
            return part;
        }
    }

    T* begin() const { return data; }
    T* end() const { return data + size(); }
};

template <typename T, int N>
using Input = Array<const T, N>;

// Raises ValueError in Python.
inline void require(bool holds, const char* claim) {
    if (!holds) throw std::invalid_argument(claim);
}

namespace nanobind::detail {

// An array of another type or order is a TypeError. A silent copy would lose what a loop writes.
template <typename T, int N>
struct type_caster<Array<T, N>> {
    using View = Array<T, N>;
    NB_TYPE_CASTER(View, const_name("ndarray"))
    ndarray<T, ndim<N>, c_contig, device::cpu> held;

    bool from_python(handle source, uint32_t /*flags*/, cleanup_list* /*cleanup*/) noexcept {
        if (!try_cast(source, held, false)) return false;
        value.data = held.data();
        for (int axis = 0; axis < N; ++axis) value.shape[axis] = static_cast<Index>(held.shape(axis));
        return true;
    }
};

// A loop that cannot know how much it will find returns a vector, which becomes a numpy array.
template <typename T>
struct type_caster<std::vector<T>> {
    NB_TYPE_CASTER(std::vector<T>, const_name("ndarray"))

    static handle from_cpp(std::vector<T>&& values, rv_policy /*policy*/, cleanup_list* /*cleanup*/) noexcept {
        const size_t size = values.size();
        values.reserve(1);  // an empty array needs an address too
        return ndarray<numpy, T, ndim<1>>(values.data(), {size}).cast(rv_policy::copy).release();
    }
};

}  // namespace nanobind::detail

using Export = void (*)(nanobind::module_&);
bool add_export(Export definition) noexcept;

// Makes `function` an attribute of the module _loops. Other threads run while it does.
#define EXPORT(function)                                                                      \
    [[maybe_unused]] const bool exports_##function = add_export([](nanobind::module_& to) {   \
        to.def(#function, &(function), nanobind::call_guard<nanobind::gil_scoped_release>()); \
    })

// The same for work of a few microseconds. It keeps the GIL, since handing that over would take longer.
#define EXPORT_BRIEF(function)                       \
    [[maybe_unused]] const bool exports_##function = \
        add_export([](nanobind::module_& to) { to.def(#function, &(function)); })

// The kernels as XLA calls them. Each one's twin, in Python, documents its arguments.
#include "batch.h"
#include "sets.h"
#include "simplex.h"
#include "window.h"

namespace zonojax {

// The boxes for rounding errors are a quarter of an observer's generators, and move no direction.
constexpr double kNegligible = 1e-12;

template <typename T>
Factors<T> factors(const Call<T>& call) {
  return {call.in(0), call.in(1), call.in(2)};
}

template <typename T>
struct RadiusKernel {
  Image<T> image;

  void operator()(const Call<T>& call) {
    T* radius = call.out(0).data;
    if (call.in(1).rows == 0) return plain_radius(call.in(2), radius);
    const Rows<T>& G = image.form(factors(call));
    for (Index i = 0; i < G.rows; ++i) radius[i] = absolute_sum(G[i], G.stride);
  }
};

template <typename T>
struct GramKernel {
  Image<T> image;

  void operator()(const Call<T>& call) {
    const Rows<T>& G = image.form(factors(call));
    Matrix<T> gram = call.out(0);
    symmetric_product(G, G, gram);
  }
};

template <typename T>
struct KalmanKernel {
  Kalman<T> kalman;

  void operator()(const Call<T>& call) {
    kalman.gain(factors(call), call.in(3), call.in(4), call.out(0));
  }
};

template <typename T>
struct AdvanceKernel {
  Image<T> image;
  Reduction<T> reduction;

  void operator()(const Call<T>& call) {
    reduction.reduce(image.form(factors(call)), call.in(3), call.option < 0, call.out(0));
  }
};

template <typename T>
struct LeastSquaresKernel {
  Image<T> image;
  LeastSquares<T> least_squares;

  void operator()(const Call<T>& call) {
    least_squares.direction(image.form(factors(call)), call.in(3).data, call.out(0).data);
  }
};

template <typename T>
struct DirectionKernel {
  Image<T> image;
  LeastSquares<T> least_squares;
  Simplex<T> simplex;

  void operator()(const Call<T>& call) {
    const Rows<T>& G = image.form(factors(call));
    const T* point = call.in(3).data;
    if (call.option) {
      // Least squares shows most inner points to be inside.
      least_squares.direction(G, point, call.out(0).data);
      *call.out(1).data = least_squares.upper(G, point);
      if (*call.out(1).data <= 1) return;
    }
    simplex.solve(G, point, call.in(4).data, call.option, kNegligible);
    simplex.write_best_direction(call.out(0).data);
    *call.out(1).data = static_cast<T>(simplex.upper());
  }
};

template <typename T>
struct WitnessesKernel {
  Rows<T> generators;
  Simplex<T> simplex;

  void operator()(const Call<T>& call) {
    generators.assign(call.in(0), used_columns(call.in(0)));
    simplex.solve(generators, call.in(1).data, call.in(2).data, call.option, 0);
    simplex.write_direction(call.out(0).data);
    simplex.write_normals(call.out(1));
    simplex.write_coefficients(call.out(2).data);
    simplex.write_widths(call.out(3).data);
  }
};

template <typename T>
struct WindowKernel {
  Window<T> window;
  Simplex<T> simplex;

  void operator()(const Call<T>& call) {
    const Rows<T>& G =
        window.form(call.in(0), call.in(1), call.in(2), call.in(3), call.in(4), call.option);
    simplex.solve(G, call.in(5).data, call.in(6).data, true, kNegligible);
    simplex.write_best_direction(call.out(0).data);
  }
};

}  // namespace zonojax

#pragma GCC visibility push(default)

#define ZONOJAX_EXPORT(name, Kernel)                                  \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(zonojax_##name, zonojax::run<Kernel>, \
                                xla::ffi::Ffi::Bind()                 \
                                    .RemainingArgs()                  \
                                    .RemainingRets()                  \
                                    .Attr<std::int64_t>("depth")      \
                                    .Attr<std::int64_t>("option"))

ZONOJAX_EXPORT(radius, zonojax::RadiusKernel);
ZONOJAX_EXPORT(gram, zonojax::GramKernel);
ZONOJAX_EXPORT(kalman, zonojax::KalmanKernel);
ZONOJAX_EXPORT(advance, zonojax::AdvanceKernel);
ZONOJAX_EXPORT(least_squares, zonojax::LeastSquaresKernel);
ZONOJAX_EXPORT(direction, zonojax::DirectionKernel);
ZONOJAX_EXPORT(witnesses, zonojax::WitnessesKernel);
ZONOJAX_EXPORT(window, zonojax::WindowKernel);

// Whether this processor can run the build for AVX2.
extern "C" int zonojax_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}

#pragma GCC visibility pop

// The kernels as XLA calls them. Each one's twin, in Python, documents its arguments.
#include "atoms.h"
#include "batch.h"
#include "sets.h"
#include "shares.h"
#include "simplex.h"
#include "window.h"
#include "window_sums.h"

namespace zonojax {

// The boxes for rounding errors are a quarter of an observer's generators, and move no direction.
constexpr double kNegligible = 1e-12;

// Most kernels start with these arguments.
enum { kMatrix, kBlock, kExtra, kAfterFactors };

template <typename T>
Factors<T> factors(const Call<T>& call) {
  return {call.in(kMatrix), call.in(kBlock), call.in(kExtra)};
}

struct WithoutOptions {
  void read(Options) {}
};

template <typename T>
struct RadiusKernel : WithoutOptions {
  Image<T> image;
  void operator()(const Call<T>& call) {
    T* radius = call.out(0).data;
    if (call.in(kBlock).rows == 0) return plain_radius(call.in(kExtra), radius);
    const Rows<T>& G = image.form(factors(call));
    for (Index i = 0; i < G.rows; ++i) radius[i] = absolute_sum(G[i], G.stride);
  }
};

template <typename T>
struct GramKernel : WithoutOptions {
  Image<T> image;
  void operator()(const Call<T>& call) {
    const Rows<T>& G = image.form(factors(call));
    Matrix<T> gram = call.out(0);
    symmetric_product(G, G, gram);
  }
};

template <typename T>
struct KalmanKernel : WithoutOptions {
  enum { kA = kAfterFactors, kShared };
  Kalman<T> kalman;
  void operator()(const Call<T>& call) {
    kalman.gain(factors(call), call.in(kA), call.in(kShared), call.out(0));
  }
};

template <typename T>
struct AdvanceKernel {
  enum { kWeight = kAfterFactors };
  Image<T> image;
  Reduction<T> reduction;
  bool off_axis = false;
  void read(Options options) { off_axis = options["off_axis"]; }
  void operator()(const Call<T>& call) {
    reduction.reduce(image.form(factors(call)), call.in(kWeight), off_axis, call.out(0));
  }
};

template <typename T>
struct LeastSquaresKernel : WithoutOptions {
  enum { kPoint = kAfterFactors };
  Image<T> image;
  LeastSquares<T> least_squares;
  void operator()(const Call<T>& call) {
    least_squares.direction(image.form(factors(call)), call.in(kPoint).data, call.out(0).data);
  }
};

template <typename T>
struct DirectionKernel {
  enum { kPoint = kAfterFactors, kSlack };
  Image<T> image;
  LeastSquares<T> least_squares;
  Simplex<T> simplex;
  bool verdict_only = false;
  void read(Options options) { verdict_only = options["verdict_only"]; }
  void operator()(const Call<T>& call) {
    const Rows<T>& G = image.form(factors(call));
    const T* point = call.in(kPoint).data;
    T *direction = call.out(0).data, &upper = *call.out(1).data;
    if (verdict_only) {
      // Least squares shows most inner points to be inside.
      least_squares.direction(G, point, direction);
      upper = least_squares.upper(G, point);
      if (upper <= 1) return;
    }
    simplex.solve(G, point, call.in(kSlack).data, verdict_only, kNegligible);
    simplex.write_best_direction(direction);
    upper = static_cast<T>(simplex.upper());
  }
};

template <typename T>
struct WitnessesKernel {
  enum { kGenerators, kPoint, kSlack };
  Rows<T> generators;
  Simplex<T> simplex;
  bool verdict_only = false;
  void read(Options options) { verdict_only = options["verdict_only"]; }
  void operator()(const Call<T>& call) {
    generators.assign(call.in(kGenerators), used_columns(call.in(kGenerators)));
    simplex.solve(generators, call.in(kPoint).data, call.in(kSlack).data, verdict_only, 0);
    simplex.write_direction(call.out(0).data);
    simplex.write_normals(call.out(1));
    simplex.write_coefficients(call.out(2).data);
    simplex.write_widths(call.out(3).data);
  }
};

// Both kernels of a window start with these arguments.
enum { kStart, kOrigin, kEquations, kData, kNewest, kKnown, kAfterRing };

template <typename T>
Ring<T> ring(const Call<T>& call) {
  return {call.in(kStart), call.in(kOrigin).data,  call.in(kEquations),
          call.in(kData),  *call.in(kNewest).data, *call.in(kKnown).data};
}

template <typename T>
struct WindowKernel {
  enum { kWitness = kAfterRing, kHasWitness };
  Ladder<T> ladder;
  bool verdict_only = false;
  void read(Options options) { verdict_only = options["verdict_only"]; }
  void operator()(const Call<T>& call) {
    const bool has_witness = verdict_only && *call.in(kHasWitness).data > 0;
    const T* witness = has_witness ? call.in(kWitness).data : nullptr;
    *call.out(2).data = ladder.climb(ring(call), witness, verdict_only, call.out(0), call.out(1));
  }
};

template <typename T>
struct WindowSumsKernel : WithoutOptions {
  enum { kMultipliers = kAfterRing };
  void operator()(const Call<T>& call) {
    const WindowSums<T> sums(ring(call), call.in(kMultipliers));
    const double found[] = {sums.reach, sums.support, sums.doubt, sums.products, sums.terms};
    for (Index i = 0; i < 5; ++i) *call.out(i).data = static_cast<T>(found[i]);
  }
};

template <typename T>
struct SafeSharesKernel : WithoutOptions {
  enum { kMaps, kDoubts, kRoom, kCenter, kSize, kEffect, kLeeway, kMoves };
  Shares<T> shares;
  void operator()(const Call<T>& call) {
    if (!shares.prepare(call.in(kMaps), call.in(kDoubts), call.in(kRoom), call.in(kCenter).data,
                        call.in(kSize).data, call.in(kEffect), call.in(kLeeway))) {
      return;
    }
    const Matrix<const T> moves = call.in(kMoves);
    for (Index i = 0; i < moves.rows; ++i) call.out(0).data[i] = shares.of(moves[i]);
  }
};

template <typename T>
struct EnclosureKernel {
  enum { kCenter = kAfterFactors, kOthers, kDomain, kProgram };
  Atoms<T> atoms;
  bool lenient = false;
  void read(Options options) { lenient = options["lenient"]; }
  void operator()(const Call<T>& call) {
    const Factors<T> set = factors(call);
    const Matrix<const T> others = call.in(kOthers);
    const Matrix<T> slopes = call.out(0), numbers = call.out(1);
    atoms.over(set, slopes.columns);
    Pass<T, Atoms<T>> pass(call.in(kProgram).data, atoms, set.extra.rows,
                           set.block.columns + set.extra.columns, others.columns);
    pass.begin(call.in(kCenter).data, others, call.in(kDomain));
    pass.operate(lenient);
    for (Index i = 0; i < slopes.rows; ++i) write_numbers(pass.output(slopes[i]), numbers, i);
  }
};

template <typename T>
struct AtPointsKernel {
  enum { kPoints, kProgram };
  std::vector<T> atoms;
  bool lenient = false;
  void read(Options options) { lenient = options["lenient"], atoms.resize(1 + options["symbols"]); }
  void operator()(const Call<T>& call) {
    const Matrix<const T> points = call.in(kPoints);
    for (Index j = 0; j < points.columns; ++j) {
      evaluate(call.in(kProgram).data, points, j, lenient, atoms.data(), call.out(0));
    }
  }
};

}  // namespace zonojax

#ifdef _WIN32
#define ZONOJAX_PUBLIC extern "C" __declspec(dllexport)
#else
#define ZONOJAX_PUBLIC extern "C" __attribute__((visibility("default")))
#endif

#define ZONOJAX_EXPORT(name, Kernel)                                            \
  ZONOJAX_PUBLIC XLA_FFI_Error* zonojax_##name(XLA_FFI_CallFrame*);             \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(zonojax_##name, &zonojax::run<zonojax::Kernel>, \
                                xla::ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs())

ZONOJAX_EXPORT(radius, RadiusKernel);
ZONOJAX_EXPORT(gram, GramKernel);
ZONOJAX_EXPORT(kalman, KalmanKernel);
ZONOJAX_EXPORT(advance, AdvanceKernel);
ZONOJAX_EXPORT(least_squares, LeastSquaresKernel);
ZONOJAX_EXPORT(direction, DirectionKernel);
ZONOJAX_EXPORT(witnesses, WitnessesKernel);
ZONOJAX_EXPORT(window, WindowKernel);
ZONOJAX_EXPORT(window_sums, WindowSumsKernel);
ZONOJAX_EXPORT(safe_shares, SafeSharesKernel);
ZONOJAX_EXPORT(enclosure, EnclosureKernel);
ZONOJAX_EXPORT(at_points, AtPointsKernel);

// Whether this processor can run the build for AVX2.
ZONOJAX_PUBLIC int zonojax_has_avx2() {
#if defined(__x86_64__) && !defined(_WIN32)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}

// The kernels as XLA launches them. Each one's twin, in Python, documents its arguments, and `Size`
// has the sizes of the axes and the options that its signature names.
#pragma once

#include "batch.h"
#include "sets.h"
#include "shares.h"
#include "simplex.h"
#include "tapes.h"
#include "windows.h"

namespace zonojax {

// Most kernels start with these arguments.
enum { kMatrix, kBlock, kExtra, kAfterFactors };

template <typename T, typename Size, int kRows = Size::rows>
struct OnFactors : WithoutMemory {
  using Set = Factors<T, kRows, Size::n, Size::q, Size::k>;

  template <typename Call>
  static INLINE Set set_of(const Call& call) {
    return {call.in[kMatrix], call.in[kBlock], call.in[kExtra]};
  }
};

template <typename T, typename Size>
struct RadiusKernel : OnFactors<T, Size> {
  template <typename Call>
  static INLINE void run(const Call& call, Nothing&, Nothing&) {
    write_lanes(RadiusKernel::set_of(call).radius(), Size::rows, call.out[0]);
  }
};

template <typename T, typename Size>
struct GramKernel : OnFactors<T, Size> {
  using Columns = Wide<T, Size::rows, Size::q + Size::k>;
  using Large = typename Columns::template Memory<Size::rows>;

  template <typename Call>
  static INLINE void run(const Call& call, Nothing&, Large& memory) {
    typename Columns::template Table<Size::rows> G(memory);
    GramKernel::set_of(call).template write_out<Columns>(G);
    UNROLL for (int j = 0; j < Size::rows; ++j) {
      const Lanes<T> row = applied<T, Size::rows, Columns>(G, [&](Column at) { return G(j, at); });
      write_lanes(row, Size::rows, call.out[0] + j * Size::rows);
    }
  }
};

// The gain L of least |X - L Y|_F, for X = [A H | shared] and Y = [C H | extra]. It forms Y, as
// C (H Hᵀ) Cᵀ would lose twice the digits where the output barely sees the set.
template <typename T, typename Size>
struct KalmanKernel : OnFactors<T, Size, Size::p> {
  enum { kA = kAfterFactors, kShared };
  using Columns = Wide<T, Size::p, Size::q + Size::k>;
  using Large = typename Columns::template Memory<Size::p>;

  template <typename Call>
  static INLINE void run(const Call& call, Nothing&, Large& memory) {
    typename Columns::template Table<Size::p> Y(memory);
    KalmanKernel::set_of(call).template write_out<Columns>(Y);
    Lanes<T> gram[Size::p], sides[Size::states] = {};
    UNROLL for (int j = 0; j < Size::p; ++j) {
      gram[j] = applied<T, Size::p, Columns>(Y, [&](Column at) { return Y(j, at); });
    }
    const auto add_term = [&](const T* factors, int stride, Lanes<T> cross) {
      each_lane([&](int lane) {
        UNROLL for (int s = 0; s < Size::states; ++s) {
          sides[s][lane] = multiply_add(factors[s * stride], cross[lane], sides[s][lane]);
        }
      });
    };
    ROLLED for (int k = 0; k < Size::n; ++k) {
      const T* row = call.in[kBlock] + k * Size::q;
      const auto entry = [&](Column at) { return at.index() < Size::q ? row[at.index()] : 0; };
      add_term(call.in[kA] + k, Size::n, applied<T, Size::p, Columns>(Y, entry));
    }
    ROLLED for (int j = 0; j < Size::common; ++j) {
      const auto noise = [&](int lane) {
        return lane < Size::p ? call.in[kExtra][lane * Size::k + j] : 0;
      };
      add_term(call.in[kShared] + j, Size::common, lanes_of(noise));
    }
    solve_gram(gram, sides);
    UNROLL for (int s = 0; s < Size::states; ++s)
        write_lanes(sides[s], Size::p, call.out[0] + s * Size::p);
  }
};

template <typename T, typename Size>
struct AdvanceKernel : OnFactors<T, Size> {
  enum { kWeight = kAfterFactors };
  using Method = Reduction<T, typename AdvanceKernel::Set>;
  using Large = typename Method::Memory;

  template <typename Call>
  static INLINE void run(const Call& call, Nothing&, Large& memory) {
    Method reduction(AdvanceKernel::set_of(call), memory);
    reduction.template score<(Size::w > 0), Size::off_axis>(call.in[kWeight]);
    reduction.reduce({call.out[0], Size::rows, Size::count});
  }
};

template <typename T, typename Size>
struct LeastSquaresKernel : OnFactors<T, Size> {
  enum { kPoint = kAfterFactors };
  using Columns = Wide<T, Size::rows + 1, Size::q + Size::k>;
  struct Large {
    typename Columns::template Memory<Size::rows> generators;
    typename Columns::template Memory<1> weights;
  };

  template <typename Call>
  static INLINE void run(const Call& call, Nothing&, Large& memory) {
    typename Columns::template Table<Size::rows> G(memory.generators);
    typename Columns::template Table<1> weights(memory.weights);
    LeastSquaresKernel::set_of(call).template write_out<Columns>(G);
    const Lanes<T> point = lanes_from(call.in[kPoint], Size::rows);
    write_lanes(least_squares<T, Size::rows, Columns>(G, weights, point).direction, Size::rows,
                call.out[0]);
  }
};

template <typename T, typename Size>
struct DirectionKernel : OnFactors<T, Size> {
  enum { kPoint = kAfterFactors, kSlack };
  using Method = Simplex<T, typename DirectionKernel::Set>;
  using Large = typename Method::Memory;

  template <typename Call>
  static INLINE void run(const Call& call, Nothing&, Large& memory) {
    const Lanes<T> point = lanes_from(call.in[kPoint], Size::rows);
    const Lanes<T> slack = lanes_from(call.in[kSlack], Size::rows);
    Method simplex(DirectionKernel::set_of(call), point, slack, memory);
    simplex.solve(Size::verdict_only);
    write_lanes(simplex.direction, Size::rows, call.out[0]);
    write_lanes(lanes_of([&](int) { return simplex.upper; }), 1, call.out[1]);
  }
};

}  // namespace zonojax

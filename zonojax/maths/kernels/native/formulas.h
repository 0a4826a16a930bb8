// The formulas and tolerances that the CPU's kernels and the GPU's have in common.
#pragma once

#include "basics.h"

namespace zonojax {

// A generator's score in a reduction: gᵀ weight g, or else |g|₁ - |g|∞.
template <typename T>
struct Score {
  Pack<T> square{}, sum{}, largest{};

  // `weighted` is the same entry of weight g.
  void add(Pack<T> entry, Pack<T> weighted) {
    square += entry * weighted;
    sum += absolute(entry);
    largest = larger(largest, absolute(entry));
  }

  // It is finite. Only a zero column scores 0, so that no other is passed over when its square
  // underflows.
  Pack<T> value(bool off_axis) const {
    const Pack<T> zero{}, score = off_axis ? sum - largest : square;
    return sum == 0 ? zero : lesser(zero + kHuge<T>, larger(zero + kTiny<T>, score));
  }
};

// Raises a sum of `terms` absolute values past its rounding errors, whatever their order was.
template <typename T>
T rounded_up(T sum, Index terms) {
  return (1 + static_cast<T>(terms) * kEpsilon<T>)*sum;
}

// 0 for a pivot of a Gram matrix whose row depends on earlier ones, up to rounding.
template <typename T>
T pivot_reciprocal(T pivot, T diagonal) {
  return pivot > 4 * kEpsilon<T> * diagonal ? 1 / pivot : 0;
}

// The weight in least squares that loads long and short generators alike.
template <typename T>
Pack<T> fit_weight(Pack<T> length) {
  return length >= kTiny<T> ? 1 / length : Pack<T>{};
}

// Whether a coordinate of that fit is the point's, to half the digits.
template <typename T>
bool fits(T fitted, T wanted) {
  const T tolerance = static_cast<T>(kIsDouble<T> ? 1.5e-8 : 3.5e-4);
  return absolute(fitted - wanted) <= tolerance * absolute(wanted);
}

// How many times over a move of the input would fill a limit's room, on its worse side.
template <typename P>
P limit_load(P along, P across, P tightness_below, P tightness_above) {
  return larger((across - along) * tightness_below, (across + along) * tightness_above);
}

// The rules of the simplex method, for data in T and a tableau in Real. simplex.h has the method.
template <typename T, typename Real>
struct Pivoting {
  // What a row's basic column is, if it is no generator.
  static constexpr Index kUnit = -1, kPoint = -2, kDependent = -3;
  // A set is flat along w if its support is below this times |w|₁: the noise of data and tableau.
  static constexpr Real kFlat = 2 * kEpsilon<T> + (kIsDouble<Real> ? 64 : 8) * kEpsilon<Real>;
  // A generator with one entry starts in the basis if that is this much of its row's width.
  static constexpr Real kLone = static_cast<Real>(1e-3);

  static Index most_rounds(Index rows) { return 100 + 30 * rows; }

  // How steeply the objective falls along a row, squared, or -1 if the row may stay. A unit vector
  // must leave in any case.
  static Real slope(Real row_load, Real square, bool unit) {
    const Real excess = absolute(row_load) - (unit ? 0 : 1);
    const bool leaves = unit || excess > by_type(1e-10, 1e-5);
    return leaves ? excess * excess / (square + kTiny<Real>) : -1;
  }

  // The sum of the speeds that the walk along that row passes while the objective falls.
  static Real walk(Real row_load, Real row_size, bool unit) {
    const Real half = (absolute(row_load) - (unit ? 0 : 1)) / 2;
    return unit ? larger(half, static_cast<Real>(1e-6) * row_size) : half;
  }

  // How far that walk goes before a generator's sign flips. `room` is its signed entry in Gᵀw.
  static Pack<Real> break_point(Pack<Real> speed, Pack<Real> room, Real objective, Real row_size) {
    const Pack<Real> zero{};
    // Among zero steps, the nudge prefers the large pivots.
    const Pack<Real> ahead = larger(zero, room) + by_type(1e-30, 1e-15) * objective;
    return speed > by_type(1e-12, 1e-6) * row_size ? ahead / speed : zero + infinity<Real>();
  }

  static bool has_stalled(Real objective, Real before) {
    return !(objective < before * (1 - by_type(1e-14, 5e-7)));
  }

  // How far to move generator j off its break point, which ends a cycle.
  static Real perturbation(Real objective, Index j, Index columns) {
    const Real turns = static_cast<Real>(0.618033988749895) * static_cast<Real>(j);
    const Real irregular = 1 + (turns - static_cast<Real>(static_cast<Index>(turns)));
    return by_type(1e-11, 1e-5) * objective / static_cast<Real>(columns) * irregular;
  }

  // What the check adds to a support, for the sum of |w| times the set's widths.
  static Real noise(Real size, Index rows) {
    return static_cast<Real>(rows + 1) * kEpsilon<T> * size;
  }

  // Whether a direction excludes, with room for the check's margins.
  static bool excludes(Real reach, Real support) {
    return support < static_cast<Real>(0.99) * reach;
  }

 private:
  static constexpr Real by_type(double in_double, double in_float) {
    return static_cast<Real>(kIsDouble<Real> ? in_double : in_float);
  }
};

}  // namespace zonojax

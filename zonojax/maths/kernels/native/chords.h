// Lines for curves: the chord over the argument's range, and a band around it. The twins, in
// affine/chords.py, curves.py and lookup.py, have the reasons for each formula.
#pragma once

#include "tape.h"

namespace zonojax {

template <typename T>
constexpr T kPi = static_cast<T>(3.14159265358979323846);
// The relative error that is allowed for each operation: `ULPS` in affine/forms.py.
template <typename T>
constexpr T kOperationError = 16 * kEpsilon<T>;
// √ε, and the least normal number to the power 0.4. Narrower ranges are not divided by.
template <typename T>
constexpr T kNarrow = static_cast<T>(kIsDouble<T> ? 0x1p-26 : 3.4526698e-4);
template <typename T>
constexpr T kNarrowest = static_cast<T>(kIsDouble<T> ? 8.6883593e-124 : 6.7311337e-16);

// Unlike `larger` and `lesser`, these keep any NaN.
template <typename T>
T higher(T one, T other) {
  return one >= other || one != one ? one : other;
}

template <typename T>
T lower(T one, T other) {
  return one <= other || one != one ? one : other;
}

template <typename T>
T positive_part(T value) {
  return higher(value, T{0});
}

template <typename T>
T divided(T top, T bottom) {
  return bottom == 0 ? 0 : top / bottom;
}

template <typename T>
T root(T square) {
  return square <= 0 ? 0 : sqrt(square);
}

template <typename T>
T squared(T value) {
  return value * value;
}

template <typename T>
struct Range {
  T low, high;

  T nearest_zero() const { return positive_part(higher(low, -high)); }
  T reach() const { return higher(-low, high); }
  T middle() const { return (low + high) / 2; }
  T half() const { return (high - low) / 2; }
  Range with(T value) const { return {lower(low, value), higher(high, value)}; }
};

// A number center + slopes · s ± error, which also lies in its range. Its slopes are kept apart.
template <typename T>
struct Form {
  T center, error;
  Range<T> range;
  T size;
  bool lost;
};

// An operation is Σ weights · operands + offset ± radius, and lies in the range.
template <typename T>
struct Line {
  T weights[kMostOperands], offset, radius;
  Range<T> range;
  T size;
  bool lost;
};

// How far a curve falls below its chord, and rises above it.
template <typename T>
struct Gaps {
  T below, above;
};

// A curve over the range t, at whose ends it has the values `first` and `last`.
template <typename T>
struct Curve {
  const Operation<T>& operation;
  Range<T> t;
  T p, first, last;

  T derivative(T at) const {
    switch (operation.kind) {
      case Kind::kSqrt:
      case Kind::kSignedSqrt:
        return divided(T{0.5}, root(absolute(at)));
      case Kind::kReciprocal:
        return -1 / squared(at);
      case Kind::kSquare:
        return 2 * at;
      case Kind::kAbs:
        return static_cast<T>((at > 0) - (at < 0));
      case Kind::kExp:
        return exp(at);
      case Kind::kLog:
        return 1 / at;
      case Kind::kSin:
        return cos(at);
      case Kind::kTanh:
        return 1 - squared(tanh(at));
      case Kind::kAtan:
        return 1 / (1 + squared(at));
      case Kind::kPower:
        return p * divided(operation.value(at, p), at);
      default:
        return operation.table.slopes[operation.table.piece(at)];
    }
  }

  Range<T> extremes() const {
    switch (operation.kind) {
      case Kind::kSquare:
        return {squared(t.nearest_zero()), squared(t.reach())};
      case Kind::kAbs:
        return {t.nearest_zero(), t.reach()};
      case Kind::kLog:
        return {first - 8 * kEpsilon<T>, last + 8 * kEpsilon<T>};
      case Kind::kSin:
        return sine_extremes();
      case Kind::kLookup:
        return table_extremes();
      default:
        return Range<T>{first, first}.with(last);
    }
  }

  Gaps<T> gaps(Range<T> values) const {
    switch (operation.kind) {
      case Kind::kSqrt:
        return {0, root_gap(first, last)};
      case Kind::kSignedSqrt:
        return signed_root_gaps();
      case Kind::kReciprocal: {
        const T gap = squared(1 / sqrt(absolute(t.low)) - 1 / sqrt(absolute(t.high)));
        return {t.low > 0 ? gap : 0, t.low > 0 ? 0 : gap};
      }
      case Kind::kSquare:
        return by_curvature(2, 2);
      case Kind::kAbs: {
        const T left = positive_part(-t.low), right = positive_part(t.high);
        return {2 * (left * divided(right, right + left)), 0};
      }
      case Kind::kExp:
        return by_curvature(0, last);
      case Kind::kLog:
        return {0, squared((t.high - t.low) / t.low) / 8};
      case Kind::kSin:
        return by_curvature(-values.high, -values.low);
      case Kind::kTanh: {
        const T flattening = 1 + kOperationError<T> - squared(tanh(t.nearest_zero()));
        return by_curvature(-2 * flattening * last, -2 * flattening * first);
      }
      case Kind::kAtan:
        return by_curvature(atan_bend(t.high), atan_bend(t.low));
      case Kind::kPower:
        return power_gaps();
      default:
        return table_gaps();
    }
  }

 private:
  Gaps<T> by_curvature(T least_bend, T most_bend) const {
    const T scale = squared(t.high - t.low) / 8;
    return {scale * positive_part(most_bend), scale * positive_part(-least_bend)};
  }

  // From the roots of the range's ends.
  static T root_gap(T near, T far) { return (far - near) * divided(far - near, 4 * (far + near)); }

  Gaps<T> signed_root_gaps() const {
    if (t.low >= 0) return {0, root_gap(first, last)};
    if (t.high <= 0) return {root_gap(-last, -first), 0};
    const T a = -first, b = last, s = (a * divided(a, a + b) + b * divided(b, a + b)) / 2;
    const T left = positive_part(a - s), right = positive_part(b - s);
    return {left * divided(left, 2 * s), right * divided(right, 2 * s)};
  }

  Range<T> sine_extremes() const {
    const T slop = 8 * kEpsilon<T> * (1 + t.reach()), turn = 2 * kPi<T>;
    const auto passes = [&](T peak) {
      return floor((t.high + slop - peak) / turn) >= ceil((t.low - slop - peak) / turn);
    };
    return {passes(-kPi<T> / 2) ? -1 : lower(first, last) - slop,
            passes(kPi<T> / 2) ? 1 : higher(first, last) + slop};
  }

  T atan_bend(T end) const {
    const T flattening = 1 / squared(1 + squared(t.nearest_zero())), most = static_cast<T>(0.65);
    return lower(higher(-2 * flattening * end, -most), most);
  }

  Gaps<T> power_gaps() const {
    const T most_bent = p < 2 ? t.low : t.high;
    T gap = infinity<T>();
    if (most_bent > 0 && t.high > t.low) {
      const T of_end = (p - 2) * log(most_bent), of_width = 2 * log(t.high - t.low);
      const T error = kOperationError<T> * (absolute(of_end) + absolute(of_width));
      gap = static_cast<T>(1.01) * absolute(p * (p - 1)) / 8 * exp(of_end + of_width + error);
    }
    if (p > 0) gap = lower(gap, absolute(p - 1) / higher(p, T{1}) * last);
    const bool concave = p > 0 && p < 1;
    return {concave ? 0 : gap, concave ? gap : 0};
  }

  // How far rounding may move the points and values of the pieces that the range touches.
  T table_rounding() const {
    const Lookup<T>& table = operation.table;
    const T near = 4 * kEpsilon<T> * t.reach();
    Index piece = table.piece(t.high + near);
    T most = 0;
    for (bool touched = true; touched; --piece) {
      const Index start = table.start_of(piece);
      const T lever = absolute(table.x[start]) + t.reach();
      most = higher(most, absolute(table.y[start]) + absolute(table.slopes[piece]) * lever);
      touched = piece > 0 && table.x[start] >= t.low - near;
    }
    return 16 * kEpsilon<T> * most;
  }

  // Calls `body(x, y)` for each point of the table within the range.
  template <typename Body>
  void each_point(Body body) const {
    const Lookup<T>& table = operation.table;
    for (Index i = table.piece(t.high) - 1; i >= 0 && table.x[i] >= t.low; --i) {
      body(table.x[i], table.y[i]);
    }
  }

  Range<T> table_extremes() const {
    Range<T> found = Range<T>{first, first}.with(last);
    each_point([&](T, T y) { found = found.with(y); });
    const T room = table_rounding();
    return {found.low - room, found.high + room};
  }

  Gaps<T> table_gaps() const {
    Range<T> apart{0, 0};
    each_point([&](T x, T y) {
      const T share = divided(x - t.low, t.high - t.low);
      if (share > 0 && share < 1) apart = apart.with(y - first - share * (last - first));
    });
    const T room = table_rounding();
    return {room - apart.low, room + apart.high};
  }
};

template <typename T>
bool is_defined(Kind kind, Range<T> t, T p) {
  if (kind == Kind::kReciprocal) return t.low > 0 || t.high < 0;
  if (kind == Kind::kPower) return t.low > 0 || p > 0;
  return kind != Kind::kLog || t.low > 0;
}

// Any slope is sound, so a range too short for a chord takes the derivative. If `lenient`, the line
// of a root also holds below 0, where the root is taken as 0.
template <typename T>
Line<T> curve_line(const Operation<T>& operation, const Form<T>& x, const Form<T>& exponent,
                   bool lenient) {
  Range<T> t = x.range;
  if (operation.is_clipped()) t = {positive_part(t.low), positive_part(t.high)};
  const T p = exponent.center, start = lenient ? x.range.low : t.low;
  if (x.lost || !is_defined(operation.kind, t, p)) return {{}, 0, 0, {}, 0, true};
  const Curve<T> curve{operation, t, p, operation.value(t.low, p), operation.value(t.high, p)};
  const T first = curve.first, last = curve.last, reach = higher(-start, t.high);
  const bool wide = t.high - start > kNarrow<T> * reach + kNarrowest<T>;
  const T slope = wide ? (last - first) / (t.high - start) : curve.derivative(t.middle());
  Range<T> values = curve.extremes();
  const Gaps<T> gaps = curve.gaps(values);
  T size = absolute(first) + absolute(last);
  if (operation.kind == Kind::kPower) {
    // The exponent's own error counts as often as the logarithm is large.
    const T logarithm = (t.low > 0 ? absolute(log(t.low)) : 0) +  //
                        (t.high > 0 ? absolute(log(t.high)) : 0);
    size *= 1 + logarithm * (absolute(p) + exponent.error / kEpsilon<T>);
    values = {values.low - kOperationError<T> * size, values.high + kOperationError<T> * size};
  }
  const T span = values.high - values.low;
  const T below = gaps.below <= span ? gaps.below : span;
  const T above = gaps.above <= span ? gaps.above : span;
  const T left = first - slope * t.low, right = last - slope * t.high;
  const Range<T> around{lower(left, right) - below, higher(left, right) + above};
  const Range<T> band = around.with(first - slope * start);
  size += below + above + absolute(slope) * reach;
  return {{slope}, band.middle(), band.half(), values, size, false};
}

}  // namespace zonojax

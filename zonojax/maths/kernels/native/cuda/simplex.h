// The long-step dual simplex method of ../simplex.h, for a warp and in the data's own precision.
// Nothing here is trusted. Lane i has what belongs to row i, and coordinate i of each direction.
#pragma once

#include "sets.h"

namespace zonojax {

template <typename T, typename Set>
class Simplex {
  static constexpr int kRows = Set::rows;
  using Columns = Wide<T, kRows + 2, Set::columns>;
  using Rules = Pivoting<T, T>;

 public:
  struct Memory {
    typename Columns::template Memory<kRows> tableau;
    typename Columns::template Memory<1> signs, steps;
  };

  // The direction that proves most, and an unchecked upper bound on the gauge within the span.
  Lanes<T> direction{};
  T upper = infinity<T>();

  INLINE Simplex(Set set, Lanes<T> point, Lanes<T> slack, Memory& memory)
      : set_(set),
        point_(point),
        slack_(slack),
        tableau_(memory.tableau),
        signs_(memory.signs),
        steps_(memory.steps) {
    set_.template write_out<Columns>(tableau_);
  }

  // With `verdict_only` it stops once it can tell on which side of 1 the gauge lies. For input that
  // is not finite, the direction is zero.
  INLINE void solve(bool verdict_only) {
    if (verdict_only) {
      // Least squares shows most inner points to be inside.
      const Fit<T> fit = least_squares<T, kRows, Columns>(tableau_, steps_, point_);
      if (fit.upper <= 1) {
        direction = fit.direction, upper = fit.upper;
        return;
      }
    }
    if (!scale()) return;
    // A point off a flat set's span sends w to a normal. Then one row depends on the others, and
    // the gauge within the span is found without it.
    ROLLED for (int attempt = 0; attempt <= kRows && start(); ++attempt) {
      const bool is_normal = !descend(verdict_only);
      const unsigned flat =
          lanes_where([&](int lane) { return basis_[lane] == Rules::kDependent; });
      consider((flat & ~dropped_) | 1u << top_);
      if (!is_normal) break;
      const Lanes<T> w = inverse(top_);
      dropped_ |= 1u << place_of_greatest(lanes_of([&](int lane) { return absolute(w[lane]); }));
      set_.template write_out<Columns>(tableau_);
    }
  }

 private:
  // A lane with the greatest value, which must not be negative.
  static INLINE int place_of_greatest(Lanes<T> values) {
    const T most = greatest(lanes_of([&](int lane) { return larger(T{0}, values[lane]); }));
    return first_lane(lanes_where([&](int lane) { return values[lane] == most; })) % kWarp % kRows;
  }

  INLINE Lanes<T> inverse(int row) const {
    return lanes_of(
        [&](int lane) { return pick<kRows>(row, [&](int i) { return inverse_[i][lane]; }); });
  }

  static INLINE T size_of(Lanes<T> vector) {
    return sum_over_lanes([&](int lane) { return absolute(vector[lane]); });
  }

  // Finds the rows' widths, and whether all numbers are finite. Empty rows are dropped.
  INLINE bool scale() {
    widths_ = Columns::template row_sums<kRows>(
        [&](int i, Column at) { return absolute(tableau_(i, at)); });
    dropped_ = lanes_where([&](int lane) { return widths_[lane] < kTiny<T>; });
    scales_ = lanes_of([&](int lane) { return widths_[lane] < kTiny<T> ? 1 : 1 / widths_[lane]; });
    if (lanes_where(
            [&](int lane) { return !is_finite(widths_[lane] + point_[lane] * scales_[lane]); })) {
      return false;
    }
    const unsigned off =
        dropped_ & lanes_where([&](int lane) { return absolute(point_[lane]) > slack_[lane]; });
    if (off) {
      direction = lanes_of([&](int lane) { return T(lane == first_lane(off)); });
      proved_ = infinity<T>();
    }
    return true;
  }

  // Takes the inverse's row `top_` as the direction, or one of the other `rows`, which are normals,
  // if that excludes and proves more. The supports come from the data, as the tableau drifts.
  INLINE void consider(unsigned rows) {
    ROLLED for (; rows; rows &= rows - 1) {
      const int row = first_lane(rows);
      const Lanes<T> scaled = inverse(row);
      const Lanes<T> w = lanes_of([&](int lane) { return scaled[lane] * scales_[lane]; });
      const T size = size_of(scaled);
      const bool is_normal = row != top_ || objective() <= Rules::kFlat * size;
      const T support = is_normal ? support_along(w) : objective();
      const T reach = sum_over_lanes([&](int lane) { return w[lane] * point_[lane]; });
      const T proved =
          (absolute(reach) - allowance(scaled)) / (support + Rules::noise(size, kRows));
      // Any direction within the span is better than a normal that does not exclude.
      if (!(proved > larger(proved_, T{1}) || (!is_normal && proved_ <= 1))) continue;
      const T unit = is_normal ? size_of(w) : support;
      if (lanes_where([&](int lane) { return !is_finite(w[lane] / unit); })) continue;
      direction = lanes_of([&](int lane) { return w[lane] / unit; });
      proved_ = proved;
    }
  }

  INLINE T support_along(Lanes<T> w) const {
    T weights[kRows];
    UNROLL for (int i = 0; i < kRows; ++i) weights[i] = of_lane(w, i);
    Lanes<T> part{};
    each_index(Set::columns, [&](int j, int lane) {
      T entries[kRows], sum = 0;
      set_.column(j, entries);
      UNROLL for (int i = 0; i < kRows; ++i) sum = multiply_add(weights[i], entries[i], sum);
      part[lane] += absolute(sum);
    });
    return total(part);
  }

  INLINE T allowance(Lanes<T> scaled) const {
    return sum_over_lanes(
        [&](int lane) { return absolute(scaled[lane]) * scales_[lane] * slack_[lane]; });
  }

  INLINE T objective() const { return of_lane(loads_, top_); }

  INLINE void multiply_rows(Lanes<T> factors) {
    UNROLL for (int i = 0; i < kRows; ++i) {
      const T factor = of_lane(factors, i);
      Columns::each([&](Column at) { tableau_(i, at) *= factor; });
    }
  }

  // Sets up the first basis, but for its pivot, unless the point is 0.
  INLINE bool start() {
    const Lanes<T> scales =
        lanes_of([&](int lane) { return dropped_ >> lane & 1 ? 0 : scales_[lane]; });
    column_ = lanes_of([&](int lane) { return point_[lane] * scales[lane]; });
    top_ = place_of_greatest(lanes_of([&](int lane) { return absolute(column_[lane]); }));
    const T largest = of_lane(column_, top_);
    length_ = absolute(largest);
    if (length_ == 0) {
      upper = 0;
      return false;
    }
    multiply_rows(scales);
    each_lane([&](int lane) {
      column_[lane] /= length_;
      basis_[lane] = lane == top_           ? Rules::kPoint
                     : dropped_ >> lane & 1 ? Rules::kDependent
                                            : Rules::kUnit;
    });
    Columns::each(
        [&](Column at) { signs_(0, at) = tableau_.in_row(top_, at) * largest < 0 ? -1 : 1; });
    adopt_lone_generators();
    return true;
  }

  // A generator with one entry, such as a sensor's noise, can replace that row's unit vector with
  // no pivot. A key has the entry's leading bits, and then the generator's index.
  INLINE void adopt_lone_generators() {
    static_assert(Set::columns <= 0x10000);
    Lanes<unsigned> keys[kRows] = {};
    Columns::each([&](Column at) {
      int count = 0;
      UNROLL for (int i = 0; i < kRows; ++i) count += tableau_(i, at) != 0;
      UNROLL for (int i = 0; i < kRows; ++i) {
        const T size = absolute(tableau_(i, at));
        const unsigned key = (bits_of(static_cast<float>(size)) & 0xffff0000u) | at.index();
        if (count == 1 && size > Rules::kLone) keys[i][at.lane] = larger(keys[i][at.lane], key);
      }
    });
    const Lanes<unsigned> best = totals(keys, Larger{});
    each_lane([&](int lane) {
      if (best[lane] && lane != top_) basis_[lane] = best[lane] & 0xffff;
    });
    Lanes<T> parts[kRows] = {};
    UNROLL for (int i = 0; i < kRows; ++i) {
      const int basic = of_lane(basis_, i);
      Columns::each([&](Column at) {
        if (at.index() == basic) parts[i][at.lane] = tableau_(i, at), signs_(0, at) = 0;
      });
    }
    const Lanes<T> entries = totals(parts);
    const Lanes<T> factors =
        lanes_of([&](int lane) { return basis_[lane] >= 0 ? 1 / entries[lane] : 1; });
    multiply_rows(factors);
    each_lane([&](int lane) {
      column_[lane] *= factors[lane];
      UNROLL for (int i = 0; i < kRows; ++i) inverse_[i][lane] = i == lane ? factors[lane] : 0;
    });
  }

  // Brings `column_`, which is the tableau's column `entering` or else r, into the basis at row p.
  // The same pass takes each row's load and squared length.
  INLINE void pivot(int p, int entering) {
    const T reciprocal = 1 / of_lane(column_, p);
    T factors[kRows];
    UNROLL for (int i = 0; i < kRows; ++i) factors[i] = -of_lane(column_, i);
    const Lanes<T> pivot_row = inverse(p);
    each_lane([&](int lane) {
      const T scaled = pivot_row[lane] * reciprocal;
      UNROLL for (int i = 0; i < kRows; ++i) {
        inverse_[i][lane] = i == p ? scaled : multiply_add(factors[i], scaled, inverse_[i][lane]);
      }
    });
    Lanes<T> loads[kRows] = {}, squares[kRows] = {};
    Columns::each([&](Column at) {
      const T scaled = at.index() == entering ? 1 : tableau_.in_row(p, at) * reciprocal;
      const T sign = signs_(0, at);
      UNROLL for (int i = 0; i < kRows; ++i) {
        const T entry = i == p ? scaled : multiply_add(factors[i], scaled, tableau_(i, at));
        tableau_(i, at) = entry;
        loads[i][at.lane] = multiply_add(entry, sign, loads[i][at.lane]);
        squares[i][at.lane] = multiply_add(entry, entry, squares[i][at.lane]);
      }
    });
    loads_ = totals(loads), squares_ = totals(squares);
  }

  // The row along which the objective falls most steeply, or -1 at the optimum. It also notes the
  // upper bound that the basis gives.
  INLINE int leaving_row() {
    const T heaviest = greatest(lanes_of([&](int lane) {
      const T own = basis_[lane] >= 0 ? larger(T{1}, absolute(loads_[lane])) : 1;
      return basis_[lane] == Rules::kUnit ? infinity<T>() : own;
    }));
    upper = heaviest * length_ / objective();
    const Lanes<T> slopes = lanes_of([&](int lane) {
      const bool unit = basis_[lane] == Rules::kUnit;
      return unit || basis_[lane] >= 0 ? Rules::slope(loads_[lane], squares_[lane], unit) : -1;
    });
    const int steepest = place_of_greatest(slopes);
    return of_lane(slopes, steepest) >= 0 ? steepest : -1;
  }

  // Walks along row p for as long as the objective falls, and flips the signs that it passes: a
  // weighted median. Returns the column at which it stops, or -1.
  INLINE int entering_column(int p, T heading, T row_size, T left) {
    const T never = infinity<T>(), reached = objective();
    const auto speed = [&](Column at) { return -heading * signs_(0, at) * tableau_.in_row(p, at); };
    Columns::each([&](Column at) {
      const T room = signs_(0, at) * tableau_.in_row(top_, at);
      steps_(0, at) = lesser(never, Rules::break_point(speed(at), room, reached, row_size));
    });
    const T stop = Columns::quantile([&](Column at) { return steps_(0, at); }, speed, left);
    if (!(stop < never)) return -1;
    const auto pass = [&](Column at) {
      const T passed = speed(at);
      signs_(0, at) = -signs_(0, at), steps_(0, at) = never;
      return passed;
    };
    left -= Columns::sum([&](Column at) { return steps_(0, at) < stop ? pass(at) : 0; });
    int entering = -1;
    ROLLED for (int tie = 0; tie < Set::columns; ++tie) {
      const int next =
          Columns::largest(-1, [&](Column at) { return steps_(0, at) == stop ? at.index() : -1; });
      if (next < 0) break;
      entering = next;
      left -= Columns::sum([&](Column at) { return at.index() == entering ? pass(at) : 0; });
      if (!(left > 0)) break;
    }
    return entering;
  }

  INLINE void perturb() {
    const T reached = objective();
    Columns::each([&](Column at) {
      const T move = signs_(0, at) * Rules::perturbation(reached, at.index(), Set::columns);
      UNROLL for (int i = 0; i < kRows; ++i) tableau_(i, at) += i == top_ ? move : 0;
    });
  }

  // Swaps the basic column of row p for the one that the walk finds. Returns that, or -1.
  INLINE int exchange(int p, T row_size) {
    const int leaving = of_lane(basis_, p);
    const T row_load = of_lane(loads_, p), heading = row_load > 0 ? -1 : 1;
    const T walk = Rules::walk(row_load, row_size, leaving == Rules::kUnit);
    const int entering = entering_column(p, heading, row_size, walk);
    if (entering < 0) return -1;
    column_ = Columns::template row_sums<kRows>(
        [&](int i, Column at) { return at.index() == entering ? tableau_(i, at) : 0; });
    Columns::each([&](Column at) {
      if (at.index() == leaving) signs_(0, at) = heading;
      if (at.index() == entering) signs_(0, at) = 0;
    });
    set_basis(p, entering);
    return entering;
  }

  INLINE void set_basis(int row, int basic) {
    each_lane([&](int lane) { basis_[lane] = lane == row ? basic : basis_[lane]; });
  }

  // Pivots to the optimum. Returns false if w has become a normal of the set.
  INLINE bool descend(bool verdict_only) {
    int p = top_, entering = -1, stalls = 0;
    T before = infinity<T>();
    ROLLED for (int round = 0; round < Rules::most_rounds(kRows); ++round) {
      if (p >= 0) pivot(p, entering);
      const Lanes<T> w = inverse(top_);
      const T reached = objective(), size = size_of(w);
      if (!is_finite(reached)) return true;
      if (reached <= Rules::kFlat * size) return false;
      stalls = Rules::has_stalled(reached, before) ? stalls + 1 : 0, before = reached;
      if (stalls > kRows) perturb(), stalls = 0;
      p = leaving_row();
      if (p < 0 || (verdict_only && upper <= 1)) break;
      if (verdict_only &&
          Rules::excludes(length_ - allowance(w), reached + Rules::noise(size, kRows)))
        break;
      const T row_size = Columns::sum([&](Column at) { return absolute(tableau_.in_row(p, at)); });
      if (of_lane(basis_, p) == Rules::kUnit && row_size <= Rules::kFlat * size_of(inverse(p))) {
        set_basis(p, Rules::kDependent), p = -1;
        continue;
      }
      entering = exchange(p, row_size);
      if (entering < 0) break;
    }
    return true;
  }

  Set set_;
  Lanes<T> point_, slack_, widths_{}, scales_{}, column_{}, loads_{}, squares_{};
  Lanes<int> basis_{};
  Lanes<T> inverse_[kRows] = {};
  typename Columns::template Table<kRows> tableau_;
  typename Columns::template Table<1> signs_, steps_;
  // The rows that are empty or depend on others, and the lanes past the last row.
  unsigned dropped_ = 0;
  // The scaled point is `length_` times the r of the basis, which is in row `top_`.
  T length_ = 0;
  int top_ = 0;
  // About what the check will make of `direction`.
  T proved_ = 0;
};

}  // namespace zonojax

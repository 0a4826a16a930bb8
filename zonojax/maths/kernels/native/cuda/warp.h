// Loops and sums that a warp does together. Each sum has one fixed order, so results repeat.
#pragma once

#include "basics.h"

namespace zonojax {

constexpr int kWarp = 32;

template <typename Value>
INLINE auto lanes_of(Value value) {
  Lanes<decltype(value(0))> found;
  each_lane([&](int lane) { found[lane] = value(lane); });
  return found;
}

// The entries of a vector, one in each lane, and zeros past its end.
template <typename T>
INLINE Lanes<T> lanes_from(const T* from, int count) {
  return lanes_of([&](int lane) { return lane < count ? from[lane] : T{0}; });
}

template <typename T>
INLINE void write_lanes(Lanes<T> values, int count, T* to) {
  each_lane([&](int lane) {
    if (lane < count) to[lane] = values[lane];
  });
}

template <typename Holds>
INLINE unsigned lanes_where(Holds holds) {
  return ballot(lanes_of([&](int lane) -> bool { return holds(lane); }));
}

INLINE int first_lane(unsigned lanes) { return count_bits(~lanes & (lanes - 1)); }
INLINE int lanes_before(unsigned lanes, int lane) { return count_bits(lanes & ((1u << lane) - 1)); }

// Calls `body(index, lane)` for each index, with the lanes taking turns.
template <typename Body>
INLINE void each_index(int count, Body body) {
  synchronise();
  ROLLED for (int first = 0; first < count; first += kWarp) {
    each_lane([&](int lane) {
      if (first + lane < count) body(first + lane, lane);
    });
  }
  synchronise();
}

struct Add {
  template <typename T>
  INLINE T operator()(T a, T b) const {
    return a + b;
  }
};

// Its terms must be comparable, or the lanes would end with different results.
struct Larger {
  template <typename T>
  INLINE T operator()(T a, T b) const {
    return larger(a, b);
  }
};

template <typename T, typename Join>
INLINE Lanes<T> joined_from(int distance, Lanes<T> values, Join join) {
  UNROLL for (; distance < kWarp; distance *= 2) {
    const Lanes<T> others = across(values, distance);
    each_lane([&](int lane) { values[lane] = join(values[lane], others[lane]); });
  }
  return values;
}

template <typename T>
INLINE T total(Lanes<T> terms) {
  return common(joined_from(1, terms, Add{}));
}

template <typename T>
INLINE T greatest(Lanes<T> terms) {
  return common(joined_from(1, terms, Larger{}));
}

template <typename Term>
INLINE auto sum_over_lanes(Term term) {
  return total(lanes_of(term));
}

// Lane l gets part `kFirst + l % kSpan`, joined over its group of `kSpan` lanes.
template <int kSpan, int kFirst, int kCount, typename T, typename Join>
INLINE Lanes<T> folded(const Lanes<T> (&parts)[kCount], Join join) {
  if constexpr (kFirst >= kCount) {
    return {};
  } else if constexpr (kSpan == 1) {
    return parts[kFirst];
  } else {
    constexpr int kHalf = kSpan / 2;
    const Lanes<T> low = folded<kHalf, kFirst>(parts, join);
    const Lanes<T> high = folded<kHalf, kFirst + kHalf>(parts, join);
    const Lanes<T> sent =
        lanes_of([&](int lane) { return lane & kHalf ? T(low[lane]) : T(high[lane]); });
    const Lanes<T> got = across(sent, kHalf);
    return lanes_of(
        [&](int lane) { return join(lane & kHalf ? T(high[lane]) : T(low[lane]), got[lane]); });
  }
}

constexpr int power_of_two_from(int count) {
  return count > 1 ? 2 * power_of_two_from((count + 1) / 2) : 1;
}

// Lane i gets the total of part i, and the others 0. Eight totals take 9 shuffles in place of 40.
template <int kCount, typename T, typename Join = Add>
INLINE Lanes<T> totals(const Lanes<T> (&parts)[kCount], Join join = {}) {
  constexpr int kSpan = power_of_two_from(kCount);
  const Lanes<T> found = joined_from(kSpan, folded<kSpan, 0>(parts, join), join);
  return lanes_of([&](int lane) { return lane < kCount ? found[lane] : T{0}; });
}

}  // namespace zonojax

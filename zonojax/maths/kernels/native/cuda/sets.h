// A warp's work on generators of the form [M H | extra]. Vectors have one entry in each lane.
#pragma once

#include "formulas.h"
#include "table.h"

namespace zonojax {

template <typename T, int kRows, int kInner, int kBlock, int kExtra>
struct Factors {
  static constexpr int rows = kRows, columns = kBlock + kExtra;
  const T *matrix, *block, *extra;

  INLINE void column(int j, T (&out)[kRows]) const {
    if (j >= kBlock) {
      UNROLL for (int i = 0; i < kRows; ++i) out[i] =
          kExtra > 0 ? extra[i * kExtra + j - kBlock] : 0;
      return;
    }
    UNROLL for (int i = 0; i < kRows; ++i) out[i] = 0;
    const auto add_term = [&](int s) {
      const T entry = block[s * kBlock + j];
      UNROLL for (int i = 0; i < kRows; ++i) out[i] =
          multiply_add(matrix[i * kInner + s], entry, out[i]);
    };
    // Unrolled, the compiler would keep all of a large M in the registers.
    if constexpr (kRows * kInner * sizeof(T) <= 4 * 64) {
      UNROLL for (int s = 0; s < kInner; ++s) add_term(s);
    } else {
      ROLLED for (int s = 0; s < kInner; ++s) add_term(s);
    }
  }

  template <typename Columns, typename Table>
  INLINE void write_out(Table& G) const {
    Columns::each([&](Column at) {
      T entries[kRows];
      column(at.index(), entries);
      UNROLL for (int i = 0; i < kRows; ++i) G(i, at) = entries[i];
    });
  }

  // The sum of each row's absolute values.
  INLINE Lanes<T> radius() const {
    Lanes<T> parts[kRows] = {};
    Wide<T, kRows, columns>::each([&](Column at) {
      T entries[kRows];
      column(at.index(), entries);
      UNROLL for (int i = 0; i < kRows; ++i) parts[i][at.lane] += absolute(entries[i]);
    });
    return totals(parts);
  }
};

// G times the vector that has `entry(column)`.
template <typename T, int kRows, typename Columns, typename Table, typename Entry>
INLINE Lanes<T> applied(Table& G, Entry entry) {
  Lanes<T> parts[kRows] = {};
  Columns::each([&](Column at) {
    const T own = entry(at);
    UNROLL for (int i = 0; i < kRows; ++i) {
      parts[i][at.lane] = multiply_add(G(i, at), own, parts[i][at.lane]);
    }
  });
  return totals(parts);
}

// Overwrites the columns `sides` with gram⁻¹ @ sides, and spoils `gram`. A row of the Gram matrix
// that depends on earlier ones, up to rounding, is left out, and its row of the result is zero.
template <typename T, int kRows, int kSides>
INLINE void solve_gram(Lanes<T> (&gram)[kRows], Lanes<T> (&sides)[kSides]) {
  const Lanes<T> diagonal = lanes_of([&](int lane) {
    return pick<kRows>(lane < kRows ? lane : 0, [&](int i) { return gram[i][lane]; });
  });
  UNROLL for (int p = 0; p < kRows; ++p) {
    const T reciprocal = pivot_reciprocal(of_lane(gram[p], p), of_lane(diagonal, p));
    const auto eliminate = [&](Lanes<T>& column) {
      const T pivot = of_lane(column, p) * reciprocal;
      each_lane([&](int lane) {
        column[lane] = lane == p ? pivot : multiply_add(-gram[p][lane], pivot, column[lane]);
      });
    };
    UNROLL for (int j = 0; j < kRows; ++j) {
      if (j > p) eliminate(gram[j]);
    }
    UNROLL for (int j = 0; j < kSides; ++j) eliminate(sides[j]);
  }
}

template <typename T>
struct Fit {
  Lanes<T> direction;
  // The largest coefficient, or infinity if they miss the point.
  T upper;
};

// A good direction for the gauge from one weighted solve. `weights` is a row to work in.
template <typename T, int kRows, typename Columns, typename Table, typename Row>
INLINE Fit<T> least_squares(Table& G, Row& weights, Lanes<T> point) {
  Columns::each([&](Column at) {
    T length = 0;
    UNROLL for (int i = 0; i < kRows; ++i) length += absolute(G(i, at));
    weights(0, at) = fit_weight<T>(length);
  });
  Lanes<T> gram[kRows], side[1] = {point};
  UNROLL for (int j = 0; j < kRows; ++j) {
    gram[j] = applied<T, kRows, Columns>(G, [&](Column at) { return weights(0, at) * G(j, at); });
  }
  solve_gram(gram, side);
  T direction[kRows];
  UNROLL for (int i = 0; i < kRows; ++i) direction[i] = of_lane(side[0], i);
  const T upper = Columns::largest(T{0}, [&](Column at) {
    T sum = 0;
    UNROLL for (int i = 0; i < kRows; ++i) sum = multiply_add(direction[i], G(i, at), sum);
    weights(0, at) *= sum;
    return absolute(weights(0, at));
  });
  const Lanes<T> fitted = applied<T, kRows, Columns>(G, [&](Column at) { return weights(0, at); });
  const bool misses = lanes_where([&](int lane) { return !fits(fitted[lane], point[lane]); });
  return {side[0], misses ? infinity<T>() : upper};
}

// Order reduction: keep the generators of the best scores, and box the rest. Soundness rests on
// this class. Whatever the scores are, each column is either copied or added to the box. It forms
// each column twice and keeps none, so it needs memory only for the scores.
template <typename T, typename Set>
class Reduction {
  static constexpr int kRows = Set::rows;
  using Columns = Wide<T, kRows + 2, Set::columns>;

 public:
  using Memory = typename Columns::template Memory<1>;

  INLINE Reduction(Set set, Memory& memory) : set_(set), scores_(memory) {}

  template <bool kWeighted, bool kOffAxis>
  INLINE void score(const T* weight) {
    Columns::each([&](Column at) {
      T entries[kRows];
      set_.column(at.index(), entries);
      Score<T> own;
      UNROLL for (int i = 0; i < kRows; ++i) {
        T weighted = kWeighted ? 0 : entries[i];
        UNROLL for (int k = 0; k < (kWeighted ? kRows : 0); ++k) {
          weighted = multiply_add(weight[i * kRows + k], entries[k], weighted);
        }
        own.add(entries[i], weighted);
      }
      scores_(0, at) = own.value(kOffAxis);
    });
  }

  // `out` has at least as many columns as rows.
  INLINE void reduce(Matrix<T> out) {
    const int room = out.columns - kRows;
    const auto score_of = [&](Column at) { return scores_(0, at); };
    const T cut = Columns::quantile(score_of, [](Column) { return T{1}; }, T(Set::columns - room));
    const T better = Columns::sum([&](Column at) { return T(score_of(at) > cut); });
    int ties = cut > 0 ? room - static_cast<int>(better) : 0, kept = 0;
    Lanes<T> boxes[kRows] = {};
    Columns::each_slot([&](int slot) {
      Lanes<T> scores = lanes_of([](int) { return T{-1}; });
      Columns::each_in_slot(slot, [&](Column at) { scores[at.lane] = score_of(at); });
      const unsigned tied = lanes_where([&](int lane) { return scores[lane] == cut; });
      const unsigned wanted = lanes_where([&](int lane) {
        return scores[lane] > cut || (scores[lane] == cut && lanes_before(tied, lane) < ties);
      });
      Columns::each_in_slot(slot, [&](Column at) {
        T entries[kRows];
        set_.column(at.index(), entries);
        const int place = kept + lanes_before(wanted, at.lane);
        if ((wanted >> at.lane & 1) && place < room) {
          UNROLL for (int i = 0; i < kRows; ++i) out[i][place] = entries[i];
        } else {
          UNROLL for (int i = 0; i < kRows; ++i) boxes[i][at.lane] += absolute(entries[i]);
        }
      });
      ties -= count_bits(tied);
      kept = lesser(kept + count_bits(wanted), room);
    });
    const Lanes<T> box = totals(boxes);
    each_index(out.columns - kept, [&](int j, int lane) {
      const T radius = rounded_up(box[lane], Set::columns);
      UNROLL for (int i = 0; i < kRows; ++i) out[i][kept + j] = i == j ? radius : 0;
    });
  }

 private:
  Set set_;
  typename Columns::template Table<1> scores_;
};

}  // namespace zonojax

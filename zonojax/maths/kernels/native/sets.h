// Work on generators of the form [M H | extra], in which only the block H is wide.
#pragma once

#include "formulas.h"
#include "matrix.h"
#include "quantile.h"

namespace zonojax {

template <typename T>
struct Factors {
  Matrix<const T> matrix, block, extra;
};

// The generators written out, without the block's trailing zero columns.
template <typename T>
struct Image {
  Rows<T> block, generators;

  const Rows<T>& form(Factors<T> factors) {
    block.assign(factors.block, used_columns(factors.block));
    generators.resize(factors.extra.rows, block.columns + factors.extra.columns);
    multiply(factors.matrix, block, generators);
    for (Index i = 0; i < generators.rows; ++i) {
      copy_row(factors.extra[i], factors.extra.columns, generators[i] + block.columns);
    }
    return generators;
  }
};

// The sum of each row's absolute values.
template <typename T>
void plain_radius(Matrix<const T> G, T* out) {
  const Index whole = G.columns / (2 * kLanes<T>)*(2 * kLanes<T>);
  for (Index i = 0; i < G.rows; ++i) {
    out[i] = absolute_sum(G[i], whole);
    for (Index j = whole; j < G.columns; ++j) out[i] += std::abs(G[i][j]);
  }
}

// Writes a @ b.T, which must be symmetric, to `out`.
template <typename T, typename Out>
void symmetric_product(const Rows<T>& a, const Rows<T>& b, Out& out) {
  for (Index i = 0; i < a.rows; ++i) {
    dots(a[i], b, i + 1, out[i]);
    for (Index k = 0; k < i; ++k) out[k][i] = out[i][k];
  }
}

// Overwrites `sides` with gram⁻¹ @ sides, and spoils `gram`. A row of the Gram matrix that depends
// on earlier ones, up to rounding, is left out, and its row of the result is zero.
template <typename T>
class GramSolver {
 public:
  void solve(Rows<T>& gram, Rows<T>& sides) {
    diagonal_.resize(gram.rows);
    for (Index i = 0; i < gram.rows; ++i) diagonal_[i] = gram[i][i];
    for (Index p = 0; p < gram.rows; ++p) {
      const T reciprocal = pivot_reciprocal(gram[p][p], diagonal_[p]);
      for (Rows<T>* part : {&sides, &gram}) {
        T* pivot = (*part)[p];
        for (Index j = 0; j < part->stride; j += kLanes<T>) {
          store(pivot + j, reciprocal * load(pivot + j));
        }
        for (Index i = 0; i < gram.rows; ++i) {
          const T factor = gram[i][p];
          T* row = (*part)[i];
          for (Index j = 0; j < part->stride && i != p; j += kLanes<T>) {
            store(row + j, load(row + j) - factor * load(pivot + j));
          }
        }
      }
    }
  }

 private:
  std::vector<T> diagonal_;
};

// The gain L of least |X - L Y|_F, for X = [A H | state_extra] and Y = [C H | extra]. It forms Y,
// as C (H Hᵀ) Cᵀ would lose twice the digits where the output barely sees the set.
template <typename T>
class Kalman {
 public:
  void gain(Factors<T> output, Matrix<const T> A, Matrix<const T> state_extra, Matrix<T> out) {
    const Rows<T>& Y = image_.form(output);
    const Rows<T>& H = image_.block;
    gram_.resize(Y.rows, Y.rows);
    symmetric_product(Y, Y, gram_);
    sides_.resize(Y.rows, A.rows);
    cross_.resize(H.rows);
    for (Index i = 0; i < Y.rows; ++i) {
      dots(Y[i], H, H.rows, cross_.data());
      for (Index s = 0; s < A.rows; ++s) {
        T sum = 0;
        for (Index k = 0; k < H.rows; ++k) sum += A[s][k] * cross_[k];
        for (Index j = 0; j < state_extra.columns; ++j) {
          sum += state_extra[s][j] * output.extra[i][j];
        }
        sides_[i][s] = sum;
      }
    }
    solver_.solve(gram_, sides_);
    for (Index s = 0; s < A.rows; ++s) {
      for (Index i = 0; i < Y.rows; ++i) out[s][i] = sides_[i][s];
    }
  }

 private:
  Image<T> image_;
  Rows<T> gram_, sides_;
  std::vector<T> cross_;
  GramSolver<T> solver_;
};

// A good direction for the gauge from one weighted solve.
template <typename T>
class LeastSquares {
 public:
  void direction(const Rows<T>& G, const T* point, T* out) {
    weighted_.resize(G.rows, G.columns);
    for (Index j = 0; j < G.stride; j += kLanes<T>) {
      Pack<T> length{};
      for (Index i = 0; i < G.rows; ++i) length += absolute(load(G[i] + j));
      const Pack<T> weight = fit_weight<T>(length);
      for (Index i = 0; i < G.rows; ++i) store(weighted_[i] + j, weight * load(G[i] + j));
    }
    gram_.resize(G.rows, G.rows);
    symmetric_product(weighted_, G, gram_);
    side_.assign({point, G.rows, 1}, 1);
    solver_.solve(gram_, side_);
    for (Index i = 0; i < G.rows; ++i) out[i] = side_[i][0];
  }

  // The largest of the coefficients that this solve gave, or infinity if they miss the point.
  T upper(const Rows<T>& G, const T* point) {
    coefficients_.resize(1, G.columns);
    Pack<T> largest{};
    for (Index j = 0; j < G.stride; j += kLanes<T>) {
      Pack<T> sum{};
      for (Index i = 0; i < G.rows; ++i) sum += side_[i][0] * load(weighted_[i] + j);
      store(coefficients_[0] + j, sum);
      largest = larger(largest, absolute(sum));
    }
    for (Index i = 0; i < G.rows; ++i) {
      if (!fits(dot(G[i], coefficients_[0], G.stride), point[i])) return infinity<T>();
    }
    return -least<T>(-largest);
  }

 private:
  Rows<T> weighted_, gram_, side_, coefficients_;
  GramSolver<T> solver_;
};

// Order reduction: keep the generators of the best scores, and box the rest. Soundness rests on
// this class. Whatever the scores are, each column is either copied or added to the box.
template <typename T>
class Reduction {
 public:
  // An empty weight stands for the identity. `out` holds zeros, and has at least as many columns as
  // rows.
  void reduce(const Rows<T>& G, Matrix<const T> weight, bool off_axis, Matrix<T> out) {
    score(G, weight, off_axis);
    const Index kept = choose(G.columns, out.columns - out.rows);
    const T* boxed = boxed_[0];
    for (Index i = 0; i < G.rows; ++i) {
      const T* row = G[i];
      for (Index j = 0; j < kept; ++j) out[i][j] = row[order_[j]];
      const T box = sum_packs<T>(
          G.stride, [&](Index j) { return absolute(load(row + j)) * load(boxed + j); });
      out[i][kept + i] = rounded_up(box, G.columns);
    }
  }

 private:
  void score(const Rows<T>& G, Matrix<const T> weight, bool off_axis) {
    if (weight.rows > 0) {
      weighted_.resize(G.rows, G.columns);
      multiply(weight, G, weighted_);
    }
    const Rows<T>& other = weight.rows > 0 ? weighted_ : G;
    scores_.resize(1, G.columns);
    for (Index j = 0; j < G.stride; j += kLanes<T>) {
      Score<T> own;
      for (Index i = 0; i < G.rows; ++i) own.add(load(G[i] + j), load(other[i] + j));
      store(scores_[0] + j, own.value(off_axis));
    }
  }

  // Lists the columns to keep in `order_`, marks the others in `boxed_`, and counts the former.
  Index choose(Index columns, Index room) {
    const T* scores = scores_[0];
    boxed_.resize(1, columns), order_.resize(columns + 1);
    std::fill_n(boxed_[0], columns, T{1});
    const Index live = quantile_.gather(scores, boxed_[0], columns);
    T cut = 0;
    Index ties = 0;
    if (live > room) {
      cut = quantile_.find(static_cast<T>(live - room));
      ties = room - std::count_if(scores, scores + columns, [&](T score) { return score > cut; });
    }
    Index kept = 0;
    for (Index j = 0; j < columns; ++j) {
      const bool tied = (scores[j] == cut) & (ties > 0);
      const bool stays = ((scores[j] > cut) | tied) & (kept < room);
      ties -= tied;
      order_[kept] = j;
      kept += stays;
      boxed_[0][j] = !stays;
    }
    return kept;
  }

  Rows<T> weighted_, scores_, boxed_;
  Quantile<T> quantile_;
  std::vector<Index> order_;
};

}  // namespace zonojax

// How much of each move of the input keeps the limits. The twin, `_safe_shares`, has the formulas.
#pragma once

#include "formulas.h"
#include "matrix.h"

namespace zonojax {

template <typename T>
class Shares {
 public:
  // Whether every row holds with no move.
  bool prepare(Matrix<const T> maps, Matrix<const T> doubts, Matrix<const T> room, const T* center,
               const T* size, Matrix<const T> effect, Matrix<const T> leeway) {
    const Index z = maps.rows, rows = maps.columns, inputs = effect.columns;
    // The first weights give the middle and the fixed part, and each input has a pair more.
    weights_.assign(2 * (1 + inputs) * 3 * z, 0);
    const Matrix<T> weights{weights_.data(), 2 * (1 + inputs), 3 * z};
    table_.resize(3 * z, rows);
    for (Index i = 0; i < z; ++i) {
      copy_row(maps[i], rows, table_[i]), copy_row(doubts[i], rows, table_[z + i]);
      for (Index j = 0; j < table_.stride; j += kLanes<T>) {
        store(table_[2 * z + i] + j, absolute(load(table_[i] + j)));
      }
      weights[0][i] = center[i], weights[1][z + i] = size[i];
      for (Index k = 0; k < inputs; ++k) {
        weights[2 + 2 * k][i] = effect[i][k];
        weights[3 + 2 * k][z + i] = std::abs(effect[i][k]) + leeway[i][k];
        weights[3 + 2 * k][2 * z + i] = leeway[i][k];
      }
    }
    sums_.resize(weights.rows, rows), tightness_.resize(2, rows);
    multiply<T>({weights.data, weights.rows, weights.columns}, table_, sums_);
    bool holds = std::isfinite(std::accumulate(weights_.begin(), weights_.end(), T{0}));
    for (Index j = 0; j < rows; ++j) {
      const T below = room[0][j] - sums_[1][j] + sums_[0][j];
      const T above = room[1][j] - sums_[1][j] - sums_[0][j];
      holds &= (below > 0) & (above > 0);
      tightness_[0][j] = 1 / below, tightness_[1][j] = 1 / above;
    }
    return holds;
  }

  T of(const T* move) const {
    const Index inputs = sums_.rows / 2 - 1;
    if (!std::isfinite(std::accumulate(move, move + inputs, T{0}))) return 0;
    Pack<T> most = Pack<T>{} + 1;
    for (Index j = 0; j < sums_.stride; j += kLanes<T>) {
      Pack<T> along{}, across{};
      for (Index k = 0; k < inputs; ++k) {
        along += move[k] * load(sums_[2 + 2 * k] + j);
        across += std::abs(move[k]) * load(sums_[3 + 2 * k] + j);
      }
      most =
          larger(most, limit_load(along, across, load(tightness_[0] + j), load(tightness_[1] + j)));
    }
    return -1 / least<T>(-most);
  }

 private:
  std::vector<T> weights_;
  Rows<T> table_, sums_, tightness_;
};

}  // namespace zonojax

// A whole window with its generators written out, for the simplex method. Its cost is cubic in the
// length, but it squares no number, and so copes where an initial set dwarfs the noise.
#pragma once

#include "matrix.h"
#include "ring.h"
#include "simplex.h"

namespace zonojax {

template <typename T>
class WrittenOut {
 public:
  // As `Ladder::climb`.
  bool solve(const Ring<T>& ring, Matrix<T> multipliers, Matrix<T> states) {
    const Index n = ring.states, p = ring.size - n;
    form(ring);
    simplex_.solve(outputs_, point_.data(), slack_.data(), true, 0);
    direction_.resize(outputs_.rows);
    simplex_.write_best_direction(direction_.data());
    std::vector<double> own(ring.size), later(n);
    for (Index age = 0; age < ring.known; ++age) {
      std::copy_n(&direction_[(ring.known - 1 - age) * p], p, own.begin());
      std::copy(later.begin(), later.end(), own.begin() + p);
      std::copy(own.begin(), own.end(), multipliers[ring.slot(age)]);
      for (Index i = 0; i < n; ++i) {
        later[i] = std::inner_product(own.begin(), own.end(), ring.equations(age)[i], 0.0);
      }
    }
    return simplex_.upper() <= 1 && trace_states(ring, states);
  }

 private:
  // The last column of the states carries their centre.
  void form(const Ring<T>& ring) {
    const Index n = ring.states, p = ring.size - n;
    const Index columns = ring.start.rows + ring.known * ring.columns;
    outputs_.zero(ring.known * p, columns), states_.zero(ring.known * n + n, columns + 1);
    point_.resize(outputs_.rows), slack_.resize(outputs_.rows), next_.resize(columns + 1);
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < ring.start.rows; ++j) states_[i][j] = ring.start[j][i];
      states_[i][columns] = ring.origin[i];
    }
    for (Index k = 0; k < ring.known; ++k) {
      const Index age = ring.known - 1 - k, first = ring.start.rows + k * ring.columns;
      const Matrix<const T> rows = ring.equations(age);
      for (Index a = 0; a < ring.size; ++a) {
        std::fill(next_.begin(), next_.end(), 0.0);
        for (Index i = 0; i < n; ++i) {
          for (Index j = 0; j <= columns; ++j) next_[j] += rows[i][a] * states_[k * n + i][j];
        }
        for (Index j = 0; j < ring.columns; ++j) next_[first + j] = rows[n + j][a];
        next_[columns] -= ring.target(age)[a];
        if (a >= p) {
          std::copy(next_.begin(), next_.end(), states_[(k + 1) * n + a - p]);
          continue;
        }
        std::copy_n(next_.begin(), columns, outputs_[k * p + a]);
        point_[k * p + a] = -next_[columns], slack_[k * p + a] = ring.slack(age)[a];
      }
    }
  }

  // Whether the solver's unknowns give the outputs, which they may not on a flat set.
  bool trace_states(const Ring<T>& ring, Matrix<T> out) {
    const Index n = ring.states, columns = outputs_.columns;
    std::fill(next_.begin(), next_.end(), 0.0);
    simplex_.write_coefficients(next_.data());
    for (Index i = 0; i < outputs_.rows; ++i) {
      const double found = std::inner_product(next_.begin(), next_.end() - 1, outputs_[i], 0.0);
      if (!(std::abs(found - point_[i]) <= slack_[i] + 1e-9 * std::abs(point_[i]))) return false;
    }
    next_[columns] = 1;
    for (Index row = 0; row < ring.known * n; ++row) {
      const double state = std::inner_product(next_.begin(), next_.end(), states_[row], 0.0);
      out[ring.slot(ring.known - 1 - row / n)][row % n] = static_cast<T>(state);
    }
    return true;
  }

  Rows<double> outputs_, states_;
  std::vector<double> point_, slack_, next_, direction_;
  Simplex<double> simplex_;
};

}  // namespace zonojax

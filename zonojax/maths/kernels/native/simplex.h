// The gauge of r in <0, G>, by a long-step dual simplex method. Nothing here is trusted: JAX checks
// what comes out.
//
// The gauge is 1 / min{|Gᵀw|₁ : rᵀw = 1}. A basis is r and n - 1 columns to which w is orthogonal;
// at first these are unit vectors. The tableau is basis⁻¹ [G | I], so r's row holds Gᵀw and w.
// Each generator outside the basis has the sign σ of its entry there. A row's load is its sum
// under those signs, and w is optimal once no generator's load passes 1.
#pragma once

#include "formulas.h"
#include "matrix.h"
#include "quantile.h"

namespace zonojax {

// It works in double for both types of input, with the rows scaled to unit width.
template <typename T>
class Simplex {
 public:
  // With `verdict_only` it stops once it can tell on which side of 1 the gauge lies. For input
  // that is not finite, every answer is zero. Generators up to `negligible` times the set's widths
  // are left out.
  void solve(const Rows<T>& G, const T* point, const T* slack, bool verdict_only,
             double negligible) {
    G_ = &G, point_ = point, slack_ = slack;
    optimum_ = 0, upper_ = std::numeric_limits<double>::infinity();
    direction_.assign(G.rows, 0);
    normals_.clear(), dependent_rows_.clear();
    if (!scale(negligible)) return;
    // A point off a flat set's span sends w to a normal. Then one row depends on the others, and
    // the gauge within the span is found without it.
    while (start() && !descend(verdict_only)) {
      const double* w = inverse(top_);
      const auto by_size = [](double a, double b) { return std::abs(a) < std::abs(b); };
      const Index dependent = std::max_element(w, w + size_, by_size) - w;
      add_normal(w, dependent);
      rows_.erase(rows_.begin() + dependent);
    }
    if (optimum_ == 0) return;
    for (Index i = 0; i < size_; ++i) {
      direction_[rows_[i]] = inverse(top_)[i] * scales_[rows_[i]] / optimum_;
      if (basis_[i] == kDependent) add_normal(inverse(i), i);
    }
  }

  // An unchecked upper bound on the gauge within the set's span.
  double upper() const { return upper_; }

  // The direction within the span, with a support of 1.
  void write_direction(T* out) const { std::copy(direction_.begin(), direction_.end(), out); }

  // That direction or a normal, whichever is likely to prove more.
  void write_best_direction(T* out) const {
    const double* best = direction_.data();
    double most = proved(best, 1);
    for (std::size_t at = 0; at < normals_.size(); at += G_->rows) {
      const double bound = proved(&normals_[at], 0);
      if (bound > std::max(most, 1.0)) best = &normals_[at], most = bound;
    }
    std::copy_n(best, G_->rows, out);
  }

  // The sum of each row's absolute values.
  void write_widths(T* out) const { std::copy(widths_.begin(), widths_.end(), out); }

  // For each dependent row, a normal of the flat set. `out` holds zeros.
  void write_normals(Matrix<T> out) const {
    for (std::size_t k = 0; k < dependent_rows_.size(); ++k) {
      std::copy_n(&normals_[k * out.rows], out.rows, out[dependent_rows_[k]]);
    }
  }

  // The ξ with G ξ = r, for the columns of G. One round of refinement removes the tableau's drift.
  void write_coefficients(T* out) {
    if (optimum_ == 0) return;
    coefficients_.zero(1, G_->columns);
    T* coefficients = coefficients_[0];
    for (Index j = 0; j < count_; ++j) coefficients[columns_[j]] = static_cast<T>(signs_[0][j]);
    for (Index i = 0; i < size_; ++i) {
      if (basis_[i] >= 0) coefficients[columns_[basis_[i]]] = static_cast<T>(-loads_[i]);
    }
    double multiple = optimum_;
    for (Index i = 0; i < size_; ++i) {
      const double sum = dot((*G_)[rows_[i]], coefficients, G_->stride);
      column_[i] = scales_[rows_[i]] * (sum - multiple * (point_[rows_[i]] / length_));
    }
    for (Index i = 0; i < size_; ++i) {
      const double excess = std::inner_product(column_.begin(), column_.end(), inverse(i), 0.0);
      if (i == top_) multiple += excess;
      if (basis_[i] >= 0) coefficients[columns_[basis_[i]]] -= static_cast<T>(excess);
    }
    const double factor = length_ / multiple;
    for (Index j = 0; j < G_->columns; ++j) out[j] = static_cast<T>(coefficients[j] * factor);
  }

 private:
  using Rules = Pivoting<T, double>;
  static constexpr Index kUnit = Rules::kUnit, kPoint = Rules::kPoint,
                         kDependent = Rules::kDependent;
  static constexpr Index kStep = kLanes<double>;
  // In mean speeds of a column.
  static constexpr double kShortWalk = 5;

  double* inverse(Index row) const { return tableau_[row] + width_; }
  double inverse_size(Index row) const {
    return absolute_sum(inverse(row), tableau_.stride - width_);
  }

  // Finds the rows and columns that are not zero, and whether all numbers are finite.
  bool scale(double negligible) {
    const Rows<T>& G = *G_;
    bool finite = true;
    rows_.clear(), scales_.resize(G.rows), widths_.resize(G.rows);
    for (Index i = 0; i < G.rows; ++i) {
      widths_[i] = absolute_sum(G[i], G.stride);
      const bool empty = widths_[i] < std::numeric_limits<T>::min();
      scales_[i] = empty ? 1 : 1 / widths_[i];
      finite &= std::isfinite(widths_[i] + point_[i] * scales_[i]);
      if (!empty) rows_.push_back(i);
      if (empty && point_[i] != 0) new_normal(i)[i] = 1;
    }
    if (!finite) {
      normals_.clear(), dependent_rows_.clear();
      return false;
    }
    columns_.resize(G.columns + kLanes<T> * 2), count_ = 0;
    for (Index j = 0; j < G.stride; j += kLanes<T>) {
      Pack<T> size{};
      for (Index i : rows_) size += absolute(load(G[i] + j)) * static_cast<T>(scales_[i]);
      for (Index lane = 0; lane < kLanes<T>; ++lane) {
        columns_[count_] = j + lane;
        count_ += size[lane] > negligible;
      }
    }
    return true;
  }

  double* new_normal(Index row) {
    dependent_rows_.push_back(row);
    normals_.resize(normals_.size() + G_->rows, 0);
    return &normals_[normals_.size() - G_->rows];
  }

  void add_normal(const double* w, Index dependent) {
    double* normal = new_normal(rows_[dependent]);
    for (Index i = 0; i < size_; ++i) normal[rows_[i]] = w[i] * scales_[rows_[i]] / w[dependent];
  }

  // About what the check will make of a direction with this support.
  double proved(const double* w, double support) const {
    double reach = 0, allowance = 0, size = 0;
    for (Index i = 0; i < G_->rows; ++i) {
      reach += w[i] * point_[i];
      allowance += std::abs(w[i]) * slack_[i];
      size += std::abs(w[i]) * widths_[i];
    }
    return (std::abs(reach) - allowance) / (support + Rules::noise(size, G_->rows) + kTiny<double>);
  }

  // Sets up the first basis, unless the point is 0.
  bool start() {
    size_ = static_cast<Index>(rows_.size()), width_ = padded<double>(count_);
    column_.resize(size_), loads_.resize(size_), squares_.resize(size_);
    basis_.assign(size_, kUnit);
    length_ = 0;
    for (Index i = 0; i < size_; ++i) {
      column_[i] = point_[rows_[i]] * scales_[rows_[i]];
      if (std::abs(column_[i]) > length_) length_ = std::abs(column_[i]), top_ = i;
    }
    if (length_ == 0) {
      upper_ = 0;
      return false;
    }
    tableau_.resize(size_, width_ + size_);
    for (Index i = 0; i < size_; ++i) {
      const T* from = (*G_)[rows_[i]];
      const double scale = scales_[rows_[i]];
      double* row = tableau_[i];
      for (Index j = width_ - 2 * kStep; j < tableau_.stride; j += kStep) {
        store(row + j, Pack<double>{});
      }
      for (Index j = 0; j < count_; ++j) row[j] = scale * from[columns_[j]];
      row[width_ + i] = 1;
      column_[i] /= length_;
    }
    signs_.resize(1, count_), steps_.resize(2, count_);
    for (Index j = 0; j < count_; ++j) {
      signs_[0][j] = std::copysign(1.0, tableau_[top_][j] * column_[top_]);
    }
    basis_[top_] = kPoint;
    adopt_lone_generators();
    pivot(top_, -1);
    return true;
  }

  // A generator with one entry, such as a sensor's noise, can replace that row's unit vector with
  // no pivot. In a window such generators make up much of the optimal basis.
  void adopt_lone_generators() {
    double* owners = steps_[0];  // For each generator, the row of its one entry, or else -1.
    for (Index j = 0; j < width_; j += kStep) {
      Pack<double> count{}, owner{}, size{};
      for (Index i = 0; i < size_; ++i) {
        const Pack<double> entries = load(tableau_[i] + j);
        count += entries != 0 ? Pack<double>{} + 1 : Pack<double>{};
        owner = entries != 0 ? Pack<double>{} + static_cast<double>(i) : owner;
        size += absolute(entries);
      }
      store(owners + j, (count == 1) & (size > Rules::kLone) ? owner : Pack<double>{} - 1);
    }
    for (Index j = 0; j < count_; ++j) {
      const auto i = static_cast<Index>(owners[j]);
      if (i < 0 || i == top_) continue;
      if (basis_[i] < 0 || std::abs(tableau_[i][j]) > std::abs(tableau_[i][basis_[i]]))
        basis_[i] = j;
    }
    for (Index i = 0; i < size_; ++i) {
      if (basis_[i] < 0) continue;
      double* row = tableau_[i];
      const double reciprocal = 1 / row[basis_[i]];
      for (Index j = 0; j < tableau_.stride; j += kStep) store(row + j, reciprocal * load(row + j));
      column_[i] *= reciprocal;
      signs_[0][basis_[i]] = 0;
    }
  }

  // Brings `column_`, which is the tableau's column `entering` or else r, into the basis at row p.
  // The same pass takes each row's load and squared length.
  void pivot(Index p, Index entering) {
    double* pivot_row = tableau_[p];
    const double *signs = signs_[0], reciprocal = 1 / column_[p];
    const Index width = width_, stride = tableau_.stride;
    for (Index j = 0; j < stride; j += kStep)
      store(pivot_row + j, reciprocal * load(pivot_row + j));
    if (entering >= 0) pivot_row[entering] = 1;
    for (Index i = 0; i < size_; ++i) {
      double* row = tableau_[i];
      const double factor = i == p ? 0 : column_[i];
      const auto eliminate = [&](Index j) {
        const Pack<double> entries = load(row + j) - factor * load(pivot_row + j);
        store(row + j, entries);
        return entries;
      };
      Pack<double> sums[2] = {}, squares[2] = {};
      for (Index j = 0; j < width; j += 2 * kStep) {
        for (int half = 0; half < 2; ++half) {
          const Pack<double> entries = eliminate(j + half * kStep);
          sums[half] += entries * load(signs + j + half * kStep);
          squares[half] += entries * entries;
        }
      }
      for (Index j = width; j < stride; j += kStep) eliminate(j);
      loads_[i] = total<double>(sums[0] + sums[1]);
      squares_[i] = total<double>(squares[0] + squares[1]);
    }
  }

  // The row along which the objective falls most steeply, or -1 at the optimum. It also notes the
  // upper bound that the basis gives.
  Index leaving_row() {
    Index best = -1;
    double steepest = -1, heaviest = 1;
    for (Index i = 0; i < size_; ++i) {
      if (basis_[i] < kUnit) continue;
      const bool unit = basis_[i] == kUnit;
      heaviest = unit ? infinity<double>() : std::max(heaviest, std::abs(loads_[i]));
      const double slope = Rules::slope(loads_[i], squares_[i], unit);
      if (slope > steepest) steepest = slope, best = i;
    }
    upper_ = heaviest * length_ / loads_[top_];
    return best;
  }

  // Walks along row p for as long as the objective falls, and flips the signs that it passes: a
  // weighted median. Returns the column at which it stops, or -1.
  Index entering_column(Index p, double heading, double row_size) {
    const double *row = tableau_[p], *objective = tableau_[top_];
    double *signs = signs_[0], *steps = steps_[0], *speeds = steps_[1];
    const Pack<double> zero{}, never = zero + std::numeric_limits<double>::infinity();
    const double reached = loads_[top_];
    Pack<double> nearest = never;
    for (Index j = 0; j < width_; j += kStep) {
      const Pack<double> sign = load(signs + j), speed = -heading * sign * load(row + j);
      const Pack<double> step =
          Rules::break_point(speed, sign * load(objective + j), reached, row_size);
      store(speeds + j, speed), store(steps + j, step);
      nearest = step < nearest ? step : nearest;
    }
    double left = Rules::walk(loads_[p], row_size, basis_[p] == kUnit);
    double stop = least<double>(nearest);
    // A short walk goes from one break point to the next. Any other takes a selection.
    const bool is_short = left < kShortWalk * row_size / static_cast<double>(count_);
    if (!is_short) {
      quantile_.gather(steps, speeds, count_);
      stop = quantile_.find(left);
      left -= sum_packs<double>(width_, [&](Index j) {
        const auto passed = load(steps + j) < stop;
        store(signs + j, passed ? -load(signs + j) : load(signs + j));
        store(steps + j, passed ? never : load(steps + j));
        return passed ? load(speeds + j) : zero;
      });
    }
    Index entering = -1;
    while (stop < never[0]) {
      entering = column_of(stop);
      signs[entering] = -signs[entering], left -= speeds[entering];
      if (left <= 0) break;
      steps[entering] = never[0], nearest = never;
      for (Index j = 0; j < width_; j += kStep) {
        nearest = load(steps + j) < nearest ? load(steps + j) : nearest;
      }
      stop = least<double>(nearest);
    }
    return entering;
  }

  // The last column whose step is this one.
  Index column_of(double step) const {
    Pack<double> found{}, places;
    for (Index lane = 0; lane < kStep; ++lane) places[lane] = -static_cast<double>(lane);
    for (Index j = 0; j < width_; j += kStep, places -= double{kStep}) {
      found = load(steps_[0] + j) == step ? places : found;
    }
    return static_cast<Index>(-least<double>(found));
  }

  void perturb() {
    for (Index j = 0; j < count_; ++j) {
      tableau_[top_][j] += signs_[0][j] * Rules::perturbation(loads_[top_], j, count_);
    }
  }

  // Whether the present direction excludes.
  bool excludes() const {
    if (!Rules::excludes(length_, loads_[top_])) return false;
    double allowance = 0;
    for (Index i = 0; i < size_; ++i) {
      allowance += std::abs(inverse(top_)[i]) * scales_[rows_[i]] * slack_[rows_[i]];
    }
    const double noise = Rules::noise(inverse_size(top_), G_->rows);
    return Rules::excludes(length_ - allowance, loads_[top_] + noise);
  }

  // Pivots to the optimum. Returns false if w has become a normal of the set.
  bool descend(bool verdict_only) {
    Index stalls = 0;
    for (Index round = 0;; ++round) {
      const double objective = loads_[top_];
      if (!std::isfinite(objective)) return true;
      if (objective <= Rules::kFlat * inverse_size(top_)) return false;
      const Index p = leaving_row();
      if (p < 0 || round > Rules::most_rounds(size_)) break;
      if (verdict_only && (upper_ <= 1 || excludes())) break;
      const double row_size = absolute_sum(tableau_[p], width_);
      if (basis_[p] == kUnit && row_size <= Rules::kFlat * inverse_size(p)) {
        basis_[p] = kDependent;
        std::fill_n(tableau_[p], width_, 0.0);
        continue;
      }
      const double heading = loads_[p] > 0 ? -1 : 1;
      const Index entering = entering_column(p, heading, row_size);
      if (entering < 0) break;
      if (basis_[p] >= 0) signs_[0][basis_[p]] = heading;
      basis_[p] = entering, signs_[0][entering] = 0;
      for (Index i = 0; i < size_; ++i) column_[i] = tableau_[i][entering];
      pivot(p, entering);
      stalls = Rules::has_stalled(loads_[top_], objective) ? stalls + 1 : 0;
      if (stalls > size_) perturb(), stalls = 0;
    }
    optimum_ = loads_[top_];
    return true;
  }

  const Rows<T>* G_ = nullptr;
  const T *point_ = nullptr, *slack_ = nullptr;
  // The rows and columns of G in use, how many of each, and the columns with their padding.
  std::vector<Index> rows_, columns_;
  Index size_ = 0, count_ = 0, width_ = 0;
  // The scaled point is `length_` times the r of the basis, which is in row `top_`.
  double length_ = 0;
  Index top_ = 0;
  double optimum_ = 0, upper_ = 0;
  Rows<double> tableau_, signs_, steps_;
  std::vector<Index> basis_, dependent_rows_;
  std::vector<double> widths_, scales_, column_, loads_, squares_;
  Quantile<double> quantile_;
  std::vector<double> direction_, normals_;
  Rows<T> coefficients_;
};

}  // namespace zonojax

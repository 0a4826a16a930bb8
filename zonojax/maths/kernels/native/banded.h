// Weighted least squares on a window, at a cost that is linear in its length: what the
// interior-point method needs of the CPU. kernels/banded.py explains it.
#pragma once

#include "interior_point.h"
#include "matrix.h"

namespace zonojax {

// It works in double for both types of input. Instants are counted by their age, from the newest.
template <typename T>
class Banded {
 public:
  using Real = double;

  // Each rung after this may go further back than the one before.
  void begin(const Ring<T>& ring) {
    ring_ = &ring, n_ = ring.states, size_ = ring.size, p_ = size_ - n_;
    const Index instants = ring.length + 1;
    maps_.resize(std::max(maps_.size(), static_cast<std::size_t>(instants)));
    transposed_.resize(instants * size_ * n_), covariance_.resize(n_ * n_);
    shape(columns_, ring.length * ring.columns + ring.start.rows);
    shape(targets_, instants), shape(gains_, instants * p_), shape(multipliers_, instants);
    shape(best_, instants), shape(states_, instants), shape(weighted_, n_);
    shape(joint_[0], size_), shape(joint_[1], size_), shape(work_, 2);
    reciprocals_.resize(instants * p_);
    first_column_.assign(1, 0), first_entry_.assign(1, 0), entries_.clear();
  }

  // Takes the last `count` instants, from the state `fixed`. If that is null, they are the whole
  // window, and follow from its start. The unknowns are 0, and their weights 1.
  Unknowns<double> load_rung(Index count, const T* fixed) {
    count_ = count, whole_ = !fixed;
    load_instants(fixed);
    values_.zero(Unknowns<double>::kArrays, unknowns_);
    const auto values = Unknowns<double>::in(values_[0], values_.stride);
    std::fill_n(values.weights, unknowns_, 1.0);
    return values;
  }

  Index unknowns() const { return unknowns_; }

  // Calls `body(j)` for each pack of the unknowns.
  template <typename Body>
  void each(Body body) const {
    for (Index j = 0, end = values_.stride; j < end; j += kStep) body(j);
  }

  template <typename Term>
  double sum(Term term) const {
    return sum_packs<double>(values_.stride, term);
  }

  // The largest term, and 0.
  template <typename Term>
  double largest(Term term) const {
    Pack<double> found{};
    each([&](Index j) { found = larger(found, term(j)); });
    return -least<double>(-found);
  }

  // The Kalman filter's gains, with the weights as the unknowns' variances. Only the upper triangle
  // of the outputs' and the next state's joint covariance is kept up.
  void factor(const double* weights) {
    for (Index age = count_; age >= 0; --age) {
      Rows<double>&joint = joint_[age % 2], &before = joint_[1 - age % 2];
      if (age == count_) {
        for (Index a = 0; a < size_; ++a) clear(joint[a]);
      } else {
        map_covariance(age, before, joint);
      }
      for (Index c = first_column_[age]; c < end_column(age); ++c) {
        for (Index e = first_entry_[c]; e < first_entry_[c + 1]; ++e) {
          const Index a = entries_[e];
          add(joint[a], weights[c] * columns_[c][a], columns_[c], a);
        }
      }
      if (age < count_) eliminate_outputs(age, joint);
    }
  }

  // Runs the filter on `share` times the data, with these means for the unknowns, or with zeros. It
  // notes the states, and leaves the innovations in the multipliers' places.
  void filter(const double* means, double share) {
    for (Index age = count_; age >= 0; --age) {
      double *next = work_[0], *innovations = multipliers_[age];
      clear(next);
      add(next, -share, targets_[age]);
      for (Index i = 0; i < n_ && age < count_; ++i) add(next, states_[age][i], maps_[age][i]);
      for (Index c = first_column_[age]; means && c < end_column(age); ++c) {
        add(next, means[c], columns_[c]);
      }
      for (Index k = 0; k < p_ && age < count_; ++k) {
        innovations[k] = -next[k];
        add(next, innovations[k], gains_[age * p_ + k], k);
      }
      for (Index i = 0; i < n_ && age > 0; ++i) states_[age - 1][i] = next[p_ + i];
    }
  }

  // Turns the innovations into multipliers, and those into the loads Gᵀw. Returns r·w.
  double smooth(double* loads) {
    double reach = 0;
    std::fill_n(multipliers_[0] + p_, n_, 0.0);
    for (Index age = 0; age <= count_; ++age) {
      double* own = multipliers_[age];
      if (age == count_) std::fill_n(own, p_, 0.0);
      for (Index k = p_ - 1; k >= 0 && age < count_; --k) {
        own[k] = own[k] * reciprocals_[age * p_ + k] - product(gains_[age * p_ + k], own);
      }
      reach += product(targets_[age], own);
      for (Index c = first_column_[age]; c < end_column(age); ++c) {
        loads[c] = product(columns_[c], own);
      }
      for (Index i = 0; i < n_ && age < count_; ++i) {
        multipliers_[age + 1][p_ + i] = product(maps_[age][i], own);
      }
    }
    return reach;
  }

  // Keeps the multipliers over `size`, if they are the whole window's. Returns what the slack takes
  // from their bound.
  double keep_direction(double size) {
    double allowance = 0;
    for (Index age = 0; age < count_ && whole_; ++age) {
      for (Index i = 0; i < size_; ++i) {
        best_[age][i] = multipliers_[age][i] / size;
        allowance += std::abs(best_[age][i]) * ring_->slack(age)[i];
      }
    }
    return allowance;
  }

  // Whether these unknowns give the outputs. It leaves their states.
  bool trace_states(const double* values, double tolerance) {
    filter(values, 1);
    for (Index age = 0; age < count_; ++age) {
      double* widths = work_[0];
      for (Index k = 0; k < p_; ++k) widths[k] = std::abs(targets_[age][k]);
      for (Index c = first_column_[age]; c < end_column(age); ++c) {
        for (Index k = 0; k < p_; ++k) widths[k] += std::abs(columns_[c][k]);
      }
      for (Index k = 0; k < p_; ++k) {
        const double allowed = ring_->slack(age)[k] + tolerance * widths[k];
        if (!(std::abs(multipliers_[age][k]) <= allowed)) return false;
      }
    }
    return true;
  }

  void write_states(Matrix<T> out) const {
    for (Index age = 0; age < count_; ++age) std::copy_n(states_[age], n_, out[ring_->slot(age)]);
  }

  // The direction that was kept.
  void write_multipliers(Matrix<T> out) const {
    for (Index age = 0; age < count_; ++age) std::copy_n(best_[age], size_, out[ring_->slot(age)]);
  }

 private:
  static constexpr Index kStep = kLanes<double>;

  void shape(Rows<double>& rows, Index count) const {
    if (rows.rows != count || rows.columns != size_) rows.zero(count, size_);
  }

  void add(double* to, double factor, const double* row, Index from = 0) const {
    for (Index j = from / kStep * kStep; j < size_; j += kStep) {
      store(to + j, load(to + j) + factor * load(row + j));
    }
  }

  void clear(double* row) const {
    for (Index j = 0; j < work_.stride; j += 2 * kStep) {
      store(row + j, Pack<double>{}), store(row + j + kStep, Pack<double>{});
    }
  }

  double product(const double* a, const double* b) const { return dot(a, b, work_.stride); }

  // Keeps a generator unless it is zero, with a list of its entries that are not.
  void keep_column(const T* from, Index offset) {
    double* column = columns_[static_cast<Index>(first_entry_.size()) - 1];
    const std::size_t before = entries_.size();
    std::fill_n(column, offset, 0.0);
    for (Index i = offset; i < size_; ++i) {
      column[i] = from[i - offset];
      if (column[i] != 0) entries_.push_back(i);
    }
    if (entries_.size() > before) first_entry_.push_back(static_cast<Index>(entries_.size()));
  }

  // The start counts as one more instant, which measures nothing and has no map.
  void load_instants(const T* fixed) {
    const Ring<T>& ring = *ring_;
    for (auto age = static_cast<Index>(first_column_.size()) - 1; age < count_; ++age) {
      const Matrix<const T> rows = ring.equations(age);
      shape(maps_[age], n_);
      double* transposed = &transposed_[age * size_ * n_];
      for (Index i = 0; i < n_; ++i) {
        for (Index a = 0; a < size_; ++a) transposed[a * n_ + i] = maps_[age][i][a] = rows[i][a];
      }
      for (Index i = n_; i < rows.rows; ++i) keep_column(rows[i], 0);
      first_column_.push_back(static_cast<Index>(first_entry_.size()) - 1);
      std::copy_n(ring.target(age), size_, targets_[age]);
    }
    for (Index i = 0; i < ring.start.rows && whole_; ++i) keep_column(ring.start[i], p_);
    unknowns_ = static_cast<Index>(first_entry_.size()) - 1;
    clear(targets_[count_]);
    for (Index i = 0; i < n_; ++i) targets_[count_][p_ + i] = -(whole_ ? ring.origin : fixed)[i];
  }

  Index end_column(Index age) const { return age < count_ ? first_column_[age + 1] : unknowns_; }

  // Writes H P Hᵀ to `joint`, for the covariance P of the state that follows from `before`.
  void map_covariance(Index age, const Rows<double>& before, Rows<double>& joint) {
    for (Index i = 0; i < n_; ++i) {
      for (Index j = i; j < n_; ++j) {
        covariance_[i * n_ + j] = covariance_[j * n_ + i] = before[p_ + i][p_ + j];
      }
    }
    multiply<double>({covariance_.data(), n_, n_}, maps_[age], weighted_);
    multiply<double>({&transposed_[age * size_ * n_], size_, n_}, weighted_, joint);
  }

  void eliminate_outputs(Index age, Rows<double>& joint) {
    double* variances = work_[0];
    for (Index k = 0; k < p_; ++k) variances[k] = joint[k][k];
    for (Index k = 0; k < p_; ++k) {
      const double reciprocal = reciprocals_[age * p_ + k] =
          output_precision<double>(joint[k][k], variances[k], ring_->slack(age)[k]);
      double* gain = gains_[age * p_ + k];
      Pack<double> places;
      for (Index lane = 0; lane < kStep; ++lane) places[lane] = static_cast<double>(lane - k);
      for (Index j = 0; j < size_; j += kStep, places += double{kStep}) {
        store(gain + j, places > 0 ? reciprocal * load(joint[k] + j) : Pack<double>{});
      }
      for (Index a = k + 1; a < size_; ++a) add(joint[a], -joint[k][a], gain, a);
    }
  }

  const Ring<T>* ring_ = nullptr;
  Index n_ = 0, p_ = 0, size_ = 0, count_ = 0, unknowns_ = 0;
  bool whole_ = false;
  // Each row has an instant's outputs, then its next state.
  std::vector<Rows<double>> maps_;
  Rows<double> columns_, targets_, gains_, multipliers_, best_, states_;
  Rows<double> joint_[2], weighted_, work_;
  std::vector<Index> first_column_, first_entry_, entries_;
  std::vector<double> reciprocals_, covariance_, transposed_;
  Rows<double> values_;
};

}  // namespace zonojax

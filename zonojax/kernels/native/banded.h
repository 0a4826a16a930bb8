// The gauge of a window's outputs, by an interior-point method whose cost is linear in the window's
// length. Nothing here is trusted. kernels/weighted_fits.py and kernels/banded.py explain it.
#pragma once

#include "ring.h"

namespace zonojax {

// It works in double for both types of input. Instants are counted by their age, from the newest.
template <typename T>
class Banded {
 public:
  // Each `solve` after this may go further back than the one before.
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

  // Whether the last `count` instants can follow from the state `fixed`. If that is null, they are
  // the whole window, and follow from its start.
  bool solve(Index count, const T* fixed, bool verdict_only) {
    count_ = count, whole_ = !fixed, lower_ = proved_ = 0, converged_ = false;
    load_instants(fixed);
    for (Rows<double>* values : {&z_, &weights_, &loads_, &trial_, &above_, &below_, &push_}) {
      values->zero(1, unknowns_);
    }
    std::fill_n(weights_[0], unknowns_, 1.0);
    for (Index round = 0; round < kMostRounds; ++round) {
      const Bounds bounds = bound(round == 0);
      if (!(bounds.upper >= 0)) return false;
      converged_ = std::abs(bounds.upper - lower_) <= (verdict_only ? kGap : kRoughGap) * lower_;
      if (!verdict_only && converged_) return false;
      if (verdict_only) {
        if (whole_ ? proved_ > kClearly : lower_ > 1 + kTolerance) return false;
        if (bounds.upper <= 1 + kTolerance && trace_states()) return true;
        // A gauge that passes 1 by less than the check can prove counts as 1.
        if (converged_) return whole_ && proved_ <= 1 && trace_states();
      }
      if (!(bounds.scale > 0)) return false;
      round == 0 ? start(bounds) : advance(bounds);
    }
    return false;
  }

  // Whether the last `solve`, which returned false, has a direction that decides.
  bool has_settled() const { return proved_ > kClearly || (converged_ && proved_ > 1); }

  // The states that `solve` found, if it returned true.
  void write_states(Matrix<T> out) const {
    for (Index age = 0; age < count_; ++age) std::copy_n(states_[age], n_, out[ring_->slot(age)]);
  }

  // The multipliers of the best lower bound, if it returned false.
  void write_multipliers(Matrix<T> out) const {
    for (Index age = 0; age < count_ && lower_ > 0; ++age) {
      std::copy_n(best_[age], size_, out[ring_->slot(age)]);
    }
  }

 private:
  static constexpr Index kStep = kLanes<double>, kMostRounds = 40;
  static constexpr bool kIsDouble = sizeof(T) == sizeof(double);
  static constexpr double kTolerance = kIsDouble ? 1e-7 : 2e-5, kGap = kTolerance / 2;
  static constexpr double kRoughGap = 1e-3, kClearly = 1.01, kToBoundary = 0.995;
  static constexpr double kFirstShare = 0.9, kLift = 0.2;

  struct Bounds {
    double upper;
    // 1 / (r·u) for u = (G D Gᵀ)⁻¹ r, or 0 if that has broken down.
    double scale;
  };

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

  // The Kalman filter's gains, with the weights as the unknowns' variances. Only the upper triangle
  // of the outputs' and the next state's joint covariance is kept up.
  void factor() {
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
          add(joint[a], weights_[0][c] * columns_[c][a], columns_[c], a);
        }
      }
      if (age < count_) eliminate_outputs(age, joint);
    }
  }

  // The floor under each pivot turns the normal of a flat set into a direction like any other.
  void eliminate_outputs(Index age, Rows<double>& joint) {
    double* floors = work_[0];
    for (Index k = 0; k < p_; ++k) {
      const double slack = 0.01 * ring_->slack(age)[k];
      floors[k] = 1e-15 * joint[k][k] + slack * slack;
    }
    for (Index k = 0; k < p_; ++k) {
      const double pivot = std::max(joint[k][k], 0.0) + floors[k];
      const double reciprocal = reciprocals_[age * p_ + k] = pivot > 1e-290 ? 1 / pivot : 0;
      double* gain = gains_[age * p_ + k];
      Pack<double> places;
      for (Index lane = 0; lane < kStep; ++lane) places[lane] = static_cast<double>(lane - k);
      for (Index j = 0; j < size_; j += kStep, places += double{kStep}) {
        store(gain + j, places > 0 ? reciprocal * load(joint[k] + j) : Pack<double>{});
      }
      for (Index a = k + 1; a < size_; ++a) add(joint[a], -joint[k][a], gain, a);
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
  double smooth() {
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
        loads_[0][c] = product(columns_[c], own);
      }
      for (Index i = 0; i < n_ && age < count_; ++i) {
        multipliers_[age + 1][p_ + i] = product(maps_[age][i], own);
      }
    }
    return reach;
  }

  // The largest of `term(j)` over the unknowns' packs, and 0.
  template <typename Term>
  double largest(Term term) const {
    Pack<double> found{};
    for (Index j = 0; j < z_.stride; j += kStep) {
      const Pack<double> value = term(j);
      found = value > found ? value : found;
    }
    return -least<double>(-found);
  }

  // Solves the weighted least-squares problem. That gives a direction, and in `trial_` a solution.
  Bounds bound(bool is_first) {
    factor();
    filter(nullptr, 1);
    const double reach = smooth(), support = absolute_sum(loads_[0], loads_.stride);
    if (!std::isfinite(reach + support)) return {-1, 0};
    if (reach > lower_ * support) keep_best(reach, support);
    if (is_first) t_ = 0;
    double *trial = trial_[0], *z = z_[0];
    double upper = largest([&](Index j) {
      store(trial + j, load(z + j) + (1 - t_) * load(weights_[0] + j) * load(loads_[0] + j));
      return absolute(load(trial + j));
    });
    if (t_ * upper > 1) {
      for (Index j = 0; j < z_.stride; j += kStep) store(trial + j, load(z + j) / t_);
      upper = 1 / t_;
    }
    return {upper, reach > 0 && support > 0 ? 1 / reach : 0};
  }

  void keep_best(double reach, double support) {
    const double size = std::max(support, 1e-20 * reach);
    double allowance = 0;
    for (Index age = 0; age < count_ && whole_; ++age) {
      for (Index i = 0; i < size_; ++i) {
        best_[age][i] = multipliers_[age][i] / size;
        allowance += std::abs(best_[age][i]) * ring_->slack(age)[i];
      }
    }
    // On a flat set, a reach that the slack explains says nothing of the gauge.
    if (allowance >= reach / size && lower_ == 0) return;
    lower_ = reach / size, proved_ = lower_ - allowance;
  }

  // Whether the unknowns in `trial_` give the outputs. It leaves their states.
  bool trace_states() {
    filter(trial_[0], 1);
    for (Index age = 0; age < count_; ++age) {
      double* widths = work_[0];
      for (Index k = 0; k < p_; ++k) widths[k] = std::abs(targets_[age][k]);
      for (Index c = first_column_[age]; c < end_column(age); ++c) {
        for (Index k = 0; k < p_; ++k) widths[k] += std::abs(columns_[c][k]);
      }
      for (Index k = 0; k < p_; ++k) {
        const double allowed = ring_->slack(age)[k] + kTolerance * widths[k];
        if (!(std::abs(multipliers_[age][k]) <= allowed)) return false;
      }
    }
    return true;
  }

  // The first iterate, from least squares. The padding has z = 0 and no multipliers.
  void start(Bounds bounds) {
    const double mean = absolute_sum(loads_[0], loads_.stride) / static_cast<double>(unknowns_);
    t_ = kFirstShare / bounds.upper;
    for (Index c = 0; c < unknowns_; ++c) {
      z_[0][c] = t_ * trial_[0][c];
      above_[0][c] = bounds.scale * (std::max(loads_[0][c], 0.0) + kLift * mean);
      below_[0][c] = bounds.scale * (std::max(-loads_[0][c], 0.0) + kLift * mean);
    }
    weigh();
  }

  // The weights for the next step, divided by `unit_` so that the largest is 1.
  void weigh() {
    double* weights = weights_[0];
    unit_ = largest([&](Index j) {
      const Pack<double> z = load(z_[0] + j);
      const Pack<double> sum = load(above_[0] + j) * (1 + z) + load(below_[0] + j) * (1 - z);
      store(weights + j, sum > 0 ? (1 - z * z) / sum : Pack<double>{});
      return load(weights + j);
    });
    for (Index j = 0; j < z_.stride; j += kStep)
      store(weights + j, load(weights + j) * (1 / unit_));
  }

  // One step of Mehrotra's method. The least-squares solution is its predictor.
  void advance(Bounds bounds) {
    double *z = z_[0], *above = above_[0], *below = below_[0], *weights = weights_[0];
    double *predicted = trial_[0], *push = push_[0];
    const double scale = bounds.scale * unit_,
                 primal_speed = largest([&](Index j) {
                   const Pack<double> dz = scale * load(weights + j) * load(loads_[0] + j),
                                      at = load(z + j);
                   store(predicted + j, dz);
                   return dz / (dz > 0 ? 1 - at : -1 - at);
                 });
    const double dual_speed = 1 + largest([&](Index j) {
                                const Pack<double> dz = load(predicted + j), at = load(z + j);
                                return dz / (dz > 0 ? 1 + at : at - 1);
                              });
    const double gap = sum_packs<double>(z_.stride, [&](Index j) {
      return load(above + j) * (1 - load(z + j)) + load(below + j) * (1 + load(z + j));
    });
    const double gained = sum_packs<double>(z_.stride, [&](Index j) {
      return (load(above + j) - load(below + j)) * load(predicted + j);
    });
    const double primal = 1 / std::max(1.0, primal_speed), dual = 1 / dual_speed;
    const double left = 1 - dual - (primal - dual) * gained / gap;
    const double centring = left * left * left * gap / static_cast<double>(2 * unknowns_);

    pulls_.resize(2, unknowns_);
    double *pull_above = pulls_[0], *pull_below = pulls_[1];
    for (Index j = 0; j < z_.stride; j += kStep) {
      const Pack<double> dz = load(predicted + j), at = load(z + j), zero{};
      const Pack<double> top = 1 / (1 - at), bottom = 1 / (1 + at);
      const Pack<double> middle = load(above + j) > 0 ? zero + centring : zero;
      store(pull_above + j, (middle + load(above + j) * (dz * top - 1) * dz) * top);
      store(pull_below + j, (middle + load(below + j) * (dz * bottom + 1) * dz) * bottom);
      const Pack<double> pull = load(pull_above + j) - load(pull_below + j);
      store(push + j, at - unit_ * load(weights + j) * pull);
    }
    // Filtering with z itself also undoes any drift from G z = t r.
    filter(push, t_);
    const double correction = 1 - smooth() / unit_;
    step(correction, correction * scale);
  }

  // Moves along the corrected direction, as far as the bounds allow.
  void step(double predictor_share, double dt) {
    double *z = z_[0], *above = above_[0], *below = below_[0], *dz = trial_[0];
    double *d_above = pulls_[0], *d_below = pulls_[1];
    const double primal_speed = largest([&](Index j) {
      const Pack<double> at = load(z + j), fitted = load(weights_[0] + j) * load(loads_[0] + j);
      const Pack<double> move = predictor_share * load(dz + j) + fitted + (load(push_[0] + j) - at);
      store(dz + j, move);
      return move / (move > 0 ? 1 - at : -1 - at);
    });
    const double dual_speed = largest([&](Index j) {
      const Pack<double> at = load(z + j), move = load(dz + j);
      const Pack<double> a = load(above + j), b = load(below + j);
      store(d_above + j, load(d_above + j) + a * (move / (1 - at) - 1));
      store(d_below + j, load(d_below + j) - b * (move / (1 + at) + 1));
      const Pack<double> first = -load(d_above + j) / a, second = -load(d_below + j) / b;
      return first > second ? first : second;
    });
    const double primal = 1 / std::max(1.0, primal_speed / kToBoundary);
    const double dual = 1 / std::max(1.0, dual_speed / kToBoundary);
    for (Index j = 0; j < z_.stride; j += kStep) {
      store(z + j, load(z + j) + primal * load(dz + j));
      store(above + j, load(above + j) + dual * load(d_above + j));
      store(below + j, load(below + j) + dual * load(d_below + j));
    }
    t_ += primal * dt;
    weigh();
  }

  const Ring<T>* ring_ = nullptr;
  Index n_ = 0, p_ = 0, size_ = 0, count_ = 0, unknowns_ = 0;
  bool whole_ = false, converged_ = false;
  // Each row has an instant's outputs, then its next state.
  std::vector<Rows<double>> maps_;
  Rows<double> columns_, targets_, gains_, multipliers_, best_, states_;
  Rows<double> joint_[2], weighted_, work_;
  std::vector<Index> first_column_, first_entry_, entries_;
  std::vector<double> reciprocals_, covariance_, transposed_;
  // One entry for each unknown. The iterate has G z = t r, and the multipliers of z's two bounds.
  Rows<double> z_, above_, below_, weights_, loads_, trial_, push_, pulls_;
  double t_ = 0, unit_ = 1;
  // The best lower bound on the gauge, and about what the check will leave of it.
  double lower_ = 0, proved_ = 0;
};

}  // namespace zonojax

// Weighted least squares on a window, as in ../banded.h, for a warp. Nothing here is trusted.
#pragma once

#include "interior_point.h"
#include "warp.h"

namespace zonojax {

// The unknowns are each instant's, from the newest, and then the start's. The start counts as one
// more instant, which measures nothing and has no map.
template <typename T, typename Work, typename Size>
class Banded {
  static constexpr int kStates = Size::n, kSize = Size::s, kOutputs = kSize - kStates;
  static constexpr int kColumns = Size::k - kStates, kMost = Size::T * kColumns + Size::q + 1;

 public:
  using Real = Work;

  // What every instant uses.
  struct Small {
    Real joint[kSize][kSize], weighted[kStates][kSize], variances[kOutputs];
  };

  // What grows with the window.
  struct Large {
    Real values[Unknowns<Real>::kArrays * kMost];
    Real gains[Size::T][kOutputs][kSize], reciprocals[Size::T][kOutputs];
    // Also for the filter's terms, and then its innovations.
    Real multipliers[Size::T + 1][kSize], states[Size::T][kStates];
  };

  // The best direction goes straight to `best`, by slots. The filter takes the outputs to be as
  // doubtful as if their slack were `doubt` times larger.
  INLINE Banded(const Ring<T>& ring, Small& small, Large& large, T* best, Real doubt)
      : ring_(ring), small_(small), large_(large), best_(best), doubt_(doubt) {}

  INLINE void begin(const Ring<T>&) {}

  INLINE Unknowns<Real> load_rung(int count, const T* fixed) {
    count_ = count, whole_ = !fixed, first_state_ = whole_ ? ring_.origin : fixed;
    const auto values = Unknowns<Real>::in(large_.values, kMost);
    each([&](int j) { values.z[j] = 0, values.weights[j] = 1; });
    return values;
  }

  INLINE int unknowns() const { return count_ * kColumns + starts(); }

  template <typename Body>
  INLINE void each(Body body) const {
    each_index(unknowns(), [&](int j, int) { body(j); });
  }

  template <typename Term>
  INLINE Real sum(Term term) const {
    Lanes<Real> part{};
    each_index(unknowns(), [&](int j, int lane) { part[lane] += term(j); });
    return total(part);
  }

  template <typename Term>
  INLINE Real largest(Term term) const {
    Lanes<Real> part{};
    each_index(unknowns(), [&](int j, int lane) { part[lane] = larger(part[lane], term(j)); });
    return greatest(part);
  }

  // The Kalman filter's gains, with the weights as the unknowns' variances. Only the upper triangle
  // of the outputs' and the next state's joint covariance is kept up.
  INLINE void factor(const Real* weights) {
    auto& joint = small_.joint;
    each_index(kStates * kStates, [&](int entry, int) {
      const int i = entry / kStates, j = entry % kStates;
      Real found = 0;
      ROLLED for (int c = 0; c < starts(); ++c) {
        found = add(found, weights[count_ * kColumns + c] * ring_.start[c][i], ring_.start[c][j]);
      }
      joint[kOutputs + i][kOutputs + j] = found;
    });
    ROLLED for (int age = count_ - 1; age >= 0; --age) {
      const Matrix<const T> rows = ring_.equations(age);
      each_index(kStates * kSize, [&](int entry, int) {
        const int i = entry / kSize, b = entry % kSize;
        Real found = 0;
        for (int j = 0; j < kStates; ++j) {
          found = add(found, joint[kOutputs + lesser(i, j)][kOutputs + larger(i, j)], rows[j][b]);
        }
        small_.weighted[i][b] = found;
      });
      each_in_triangle([&](int a, int b) {
        Real found = 0;
        for (int i = 0; i < kStates; ++i) found = add(found, small_.weighted[i][b], rows[i][a]);
        for (int c = 0; c < kColumns; ++c) {
          found =
              add(found, weights[age * kColumns + c] * rows[kStates + c][a], rows[kStates + c][b]);
        }
        joint[a][b] = found;
        if (a == b && a < kOutputs) small_.variances[a] = found;
      });
      eliminate_outputs(age);
    }
  }

  // Runs the filter on `share` times the data, with these means for the unknowns, or with zeros. It
  // notes the states, and leaves the innovations in the multipliers' places.
  INLINE void filter(const Real* means, Real share) {
    each_index((count_ + 1) * kSize, [&](int entry, int) {
      const int age = entry / kSize, a = entry % kSize;
      Real found = -share * target(age, a);
      if (means && age < count_) {
        const Matrix<const T> rows = ring_.equations(age);
        for (int c = 0; c < kColumns; ++c)
          found = add(found, means[age * kColumns + c], rows[kStates + c][a]);
      } else if (means && a >= kOutputs) {
        ROLLED for (int c = 0; c < starts(); ++c) {
          found = add(found, means[age * kColumns + c], ring_.start[c][a - kOutputs]);
        }
      }
      large_.multipliers[age][a] = found;
    });
    Lanes<Real> before = lanes_from(large_.multipliers[count_], kSize);
    ROLLED for (int age = count_ - 1; age >= 0; --age) {
      const Matrix<const T> rows = ring_.equations(age);
      Lanes<Real> next = lanes_from(large_.multipliers[age], kSize);
      for (int i = 0; i < kStates; ++i) {
        const Real state = of_lane(before, kOutputs + i);
        each_entry([&](int a) { next[a] = add(next[a], state, rows[i][a]); });
      }
      for (int k = 0; k < kOutputs; ++k) {
        const Real innovation = -of_lane(next, k);
        each_entry([&](int a) {
          if (a > k) next[a] = multiply_add(innovation, large_.gains[age][k][a], next[a]);
        });
      }
      each_entry([&](int a) {
        if (a < kOutputs) large_.multipliers[age][a] = -next[a];
        if (a >= kOutputs) large_.states[age][a - kOutputs] = before[a];
      });
      before = next;
    }
    synchronise();
  }

  // Turns the innovations into multipliers, and those into the loads Gᵀw. Returns r·w.
  INLINE Real smooth(Real* loads) {
    Lanes<Real> later{}, reach{};
    ROLLED for (int age = 0; age < count_; ++age) {
      const Matrix<const T> rows = ring_.equations(age);
      Lanes<Real> own = later;
      each_entry([&](int k) {
        if (k < kOutputs) own[k] = large_.multipliers[age][k] * large_.reciprocals[age][k];
      });
      later = {};
      for (int a = kSize - 1; a >= 0; --a) {
        const Real known = of_lane(own, a);
        each_entry([&](int k) {
          if (k >= kOutputs) later[k] = add(later[k], known, rows[k - kOutputs][a]);
          if (k < kOutputs && k < a) own[k] = multiply_add(-large_.gains[age][k][a], known, own[k]);
        });
      }
      note_multipliers(age, own, reach);
    }
    note_multipliers(count_, later, reach);
    each([&](int j) { loads[j] = load_of(j); });
    return total(reach);
  }

  // Keeps the multipliers over `size`, if they are the whole window's. Returns what the slack takes
  // from their bound.
  INLINE Real keep_direction(Real size) {
    Lanes<Real> allowance{};
    each_index(whole_ ? count_ * kSize : 0, [&](int entry, int lane) {
      const int age = entry / kSize, a = entry % kSize;
      const Real own = large_.multipliers[age][a] / size;
      best_[ring_.slot(age) * kSize + a] = static_cast<T>(own);
      allowance[lane] += absolute(own) * ring_.slack(age)[a];
    });
    return total(allowance);
  }

  // Whether these unknowns give the outputs. It leaves their states.
  INLINE bool trace_states(const Real* values, Real tolerance) {
    filter(values, 1);
    Lanes<bool> misses{};
    each_index(count_ * kOutputs, [&](int entry, int lane) {
      const int age = entry / kOutputs, k = entry % kOutputs;
      Real width = absolute(target(age, k));
      for (int c = 0; c < kColumns; ++c) width += absolute(ring_.equations(age)[kStates + c][k]);
      const Real allowed = ring_.slack(age)[k] + tolerance * width;
      if (!(absolute(large_.multipliers[age][k]) <= allowed)) misses[lane] = true;
    });
    return !ballot(misses);
  }

  INLINE void write_states(T* out) const {
    each_index(count_ * kStates, [&](int entry, int) {
      const int age = entry / kStates, i = entry % kStates;
      out[ring_.slot(age) * kStates + i] = static_cast<T>(large_.states[age][i]);
    });
  }

 private:
  static INLINE Real add(Real to, Real factor, T entry) {
    return multiply_add(factor, static_cast<Real>(entry), to);
  }

  // Lane a has entry a of an instant: its outputs, then its next state.
  template <typename Body>
  static INLINE void each_entry(Body body) {
    each_lane([&](int lane) {
      if (lane < kSize) body(lane);
    });
  }

  // Calls `body(a, b)` for a <= b. The short rows fill up the long ones, which saves the lanes
  // turns.
  template <typename Body>
  static INLINE void each_in_triangle(Body body) {
    each_index(kSize * (kSize + 1) / 2, [&](int entry, int) {
      const int a = entry / (kSize + 1), b = a + entry % (kSize + 1);
      const bool wraps = b >= kSize;
      body(wraps ? kSize - 1 - a : a, wraps ? b - 1 - a : b);
    });
  }

  INLINE int starts() const { return whole_ ? Size::q : 0; }

  INLINE Real target(int age, int a) const {
    if (age < count_) return ring_.target(age)[a];
    return a < kOutputs ? 0 : -first_state_[a - kOutputs];
  }

  INLINE void eliminate_outputs(int age) {
    auto& joint = small_.joint;
    ROLLED for (int k = 0; k < kOutputs; ++k) {
      const Real reciprocal =
          output_precision<Real>(joint[k][k], small_.variances[k], doubt_ * ring_.slack(age)[k]);
      each_in_triangle([&](int a, int b) {
        if (a == k && b == k) large_.reciprocals[age][k] = reciprocal;
        if (a == k && b > k) large_.gains[age][k][b] = reciprocal * joint[k][b];
        if (a > k) joint[a][b] = multiply_add(-joint[k][a], reciprocal * joint[k][b], joint[a][b]);
      });
    }
  }

  INLINE void note_multipliers(int age, Lanes<Real> own, Lanes<Real>& reach) {
    each_entry([&](int a) {
      large_.multipliers[age][a] = own[a];
      reach[a] = multiply_add(target(age, a), own[a], reach[a]);
    });
  }

  INLINE Real load_of(int j) const {
    Real found = 0;
    if (kColumns > 0 && j < count_ * kColumns) {
      const int age = j / larger(kColumns, 1);
      const T* column = ring_.equations(age)[kStates + j - age * kColumns];
      for (int a = 0; a < kSize; ++a) found = add(found, large_.multipliers[age][a], column[a]);
    } else {
      const T* column = ring_.start[j - count_ * kColumns];
      for (int i = 0; i < kStates; ++i)
        found = add(found, large_.multipliers[count_][kOutputs + i], column[i]);
    }
    return found;
  }

  const Ring<T>& ring_;
  Small& small_;
  Large& large_;
  T* best_;
  Real doubt_;
  const T* first_state_ = nullptr;
  int count_ = 0;
  bool whole_ = false;
};

}  // namespace zonojax

// The gauge of a window's outputs, by an interior-point method, for the CPU and the GPU. Nothing
// here is trusted. kernels/weighted_fits.py explains it.
#pragma once

#include "ring.h"

namespace zonojax {

// One entry for each unknown. The iterate has G z = t r, and the multipliers of z's two bounds.
template <typename Real>
struct Unknowns {
  static constexpr Index kArrays = 9;
  Real *z, *above, *below, *weights, *loads, *trial, *push, *pull_above, *pull_below;

  static Unknowns in(Real* memory, Index stride) {
    const auto at = [&](Index array) { return memory + array * stride; };
    return {at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7), at(8)};
  }
};

// `Fits` solves with G D Gᵀ, and loops over the unknowns, as suits the device: see banded.h. Past
// the unknowns its arrays may have padding, whose weights are 0.
template <typename T, typename Fits>
class InteriorPoint {
 public:
  using Real = typename Fits::Real;
  Fits fits;

  InteriorPoint() = default;
  explicit InteriorPoint(Fits given) : fits(given) {}

  // Whether `fits` holds states that explain the last `count` instants. These are as few as will do
  // from a state of the witness, if there is one, or else the whole window.
  bool climb(const Ring<T>& ring, const T* witness, bool verdict_only) {
    fits.begin(ring);
    for (Index count = 2;; count *= kGrowth) {
      const bool whole = !witness || 2 * count > ring.known;
      const T* fixed = whole ? nullptr : witness + ring.slot(count - 1) * ring.states;
      v_ = fits.load_rung(whole ? ring.known : count, fixed);
      if (solve(whole, verdict_only)) return true;
      if (whole) return false;
    }
  }

  // After a `climb` that returned false: whether `fits` holds a direction, and one that decides.
  bool has_direction() const { return lower_ > 0; }
  bool has_settled() const { return proved_ > kClearly || (converged_ && proved_ > 1); }

 private:
  using P = Pack<Real>;
  static constexpr Index kGrowth = 3;
  // In float the fits break down before the iterates converge.
  static constexpr Index kMostRounds = kIsDouble<Real> ? 40 : 12;
  static constexpr Real kTolerance = kIsDouble<T> ? 1e-7 : 2e-5, kGap = kTolerance / 2;
  static constexpr Real kRoughGap = 1e-3, kClearly = 1.01, kToBoundary = 0.995;
  static constexpr Real kFirstShare = 0.9, kLift = 0.2, kLeastSupport = 1e-20;

  struct Bounds {
    Real upper;
    // 1 / (r·u) for u = (G D Gᵀ)⁻¹ r, or 0 if that has broken down.
    Real scale;
  };

  bool solve(bool whole, bool verdict_only) {
    lower_ = proved_ = t_ = 0, converged_ = false;
    for (Index round = 0; round < kMostRounds; ++round) {
      const Bounds bounds = bound();
      if (!(bounds.upper >= 0)) return false;
      converged_ = absolute(bounds.upper - lower_) <= (verdict_only ? kGap : kRoughGap) * lower_;
      if (verdict_only) {
        if (whole ? proved_ > kClearly : lower_ > 1 + kTolerance) return false;
        // A gauge that passes 1 by less than the check can prove counts as 1.
        const bool within = bounds.upper <= 1 + kTolerance || (converged_ && whole && proved_ <= 1);
        if (within && fits.trace_states(v_.trial, kTolerance)) return true;
      }
      if (converged_ || !(bounds.scale > 0)) return false;
      round == 0 ? start(bounds) : advance(bounds);
    }
    return false;
  }

  Real support() const {
    return fits.sum([&](Index j) { return absolute(load(v_.loads + j)); });
  }

  // Solves the weighted least-squares problem. That gives a direction, and in `trial` a solution.
  Bounds bound() {
    fits.factor(v_.weights);
    fits.filter(nullptr, 1);
    const Real reach = fits.smooth(v_.loads), size = support();
    if (!is_finite(reach + size)) return {-1, 0};
    if (reach > lower_ * size) keep_best(reach, larger(size, kLeastSupport * reach));
    Real upper = fits.largest([&](Index j) {
      const P trial = load(v_.z + j) + (1 - t_) * load(v_.weights + j) * load(v_.loads + j);
      store(v_.trial + j, trial);
      return absolute(trial);
    });
    if (t_ * upper > 1) {
      fits.each([&](Index j) { store(v_.trial + j, load(v_.z + j) / t_); });
      upper = 1 / t_;
    }
    return {upper, reach > 0 && size > 0 ? 1 / reach : 0};
  }

  void keep_best(Real reach, Real size) {
    const Real allowance = fits.keep_direction(size);
    // On a flat set, a reach that the slack explains says nothing of the gauge.
    if (allowance >= reach / size && lower_ == 0) return;
    lower_ = reach / size, proved_ = lower_ - allowance;
  }

  // The first iterate, from least squares. The padding gets no multipliers.
  void start(Bounds bounds) {
    const Real lift = kLift * (support() / static_cast<Real>(fits.unknowns()));
    t_ = kFirstShare / bounds.upper;
    fits.each([&](Index j) {
      const P own = load(v_.loads + j), scale = bounds.scale * load(v_.weights + j);
      store(v_.z + j, t_ * load(v_.trial + j));
      store(v_.above + j, scale * (larger(own, P{}) + lift));
      store(v_.below + j, scale * (larger(-own, P{}) + lift));
    });
    weigh();
  }

  // The weights for the next step, divided by `unit_` so that the largest is 1.
  void weigh() {
    unit_ = fits.largest([&](Index j) {
      const P at = load(v_.z + j);
      const P sum = load(v_.above + j) * (1 + at) + load(v_.below + j) * (1 - at);
      const P weight = sum > 0 ? (1 - at * at) / sum : P{};
      store(v_.weights + j, weight);
      return weight;
    });
    const Real shrink = 1 / unit_;
    fits.each([&](Index j) { store(v_.weights + j, load(v_.weights + j) * shrink); });
  }

  // One step of Mehrotra's method. The least-squares solution is its predictor.
  void advance(Bounds bounds) {
    const Unknowns<Real> v = v_;
    const Real scale = bounds.scale * unit_;
    const Real primal_speed = fits.largest([&](Index j) {
      const P dz = scale * load(v.weights + j) * load(v.loads + j), at = load(v.z + j);
      store(v.trial + j, dz);
      return dz / (dz > 0 ? 1 - at : -1 - at);
    });
    const Real dual_speed = fits.largest([&](Index j) {
      const P dz = load(v.trial + j), at = load(v.z + j);
      return dz / (dz > 0 ? 1 + at : at - 1);
    });
    const Real gap = fits.sum([&](Index j) {
      return load(v.above + j) * (1 - load(v.z + j)) + load(v.below + j) * (1 + load(v.z + j));
    });
    const Real gained = fits.sum(
        [&](Index j) { return (load(v.above + j) - load(v.below + j)) * load(v.trial + j); });
    const Real primal = 1 / larger<Real>(1, primal_speed), dual = 1 / (1 + dual_speed);
    const Real left = 1 - dual - (primal - dual) * gained / gap;
    const Real centring = left * left * left * gap / static_cast<Real>(2 * fits.unknowns());
    const Real unit = unit_;
    fits.each([&](Index j) {
      const P dz = load(v.trial + j), at = load(v.z + j), zero{};
      const P top = 1 / (1 - at), bottom = 1 / (1 + at);
      const P middle = load(v.above + j) > 0 ? zero + centring : zero;
      const P pull_above = (middle + load(v.above + j) * (dz * top - 1) * dz) * top;
      const P pull_below = (middle + load(v.below + j) * (dz * bottom + 1) * dz) * bottom;
      store(v.pull_above + j, pull_above), store(v.pull_below + j, pull_below);
      store(v.push + j, at - unit * load(v.weights + j) * (pull_above - pull_below));
    });
    // Filtering with z itself also undoes any drift from G z = t r.
    fits.filter(v.push, t_);
    const Real correction = 1 - fits.smooth(v.loads) / unit;
    step(correction, correction * scale);
  }

  // Moves along the corrected direction, as far as the bounds allow.
  void step(Real predictor_share, Real dt) {
    const Unknowns<Real> v = v_;
    Real *dz = v.trial, *d_above = v.pull_above, *d_below = v.pull_below;
    const Real primal_speed = fits.largest([&](Index j) {
      const P at = load(v.z + j), fitted = load(v.weights + j) * load(v.loads + j);
      const P move = predictor_share * load(dz + j) + fitted + (load(v.push + j) - at);
      store(dz + j, move);
      return move / (move > 0 ? 1 - at : -1 - at);
    });
    const Real dual_speed = fits.largest([&](Index j) {
      const P at = load(v.z + j), move = load(dz + j);
      const P a = load(v.above + j), b = load(v.below + j);
      store(d_above + j, load(d_above + j) + a * (move / (1 - at) - 1));
      store(d_below + j, load(d_below + j) - b * (move / (1 + at) + 1));
      return larger(-load(d_below + j) / b, -load(d_above + j) / a);
    });
    const Real primal = 1 / larger<Real>(1, primal_speed / kToBoundary);
    const Real dual = 1 / larger<Real>(1, dual_speed / kToBoundary);
    fits.each([&](Index j) {
      store(v.z + j, load(v.z + j) + primal * load(dz + j));
      store(v.above + j, load(v.above + j) + dual * load(d_above + j));
      store(v.below + j, load(v.below + j) + dual * load(d_below + j));
    });
    t_ += primal * dt;
    weigh();
  }

  Unknowns<Real> v_{};
  Real t_ = 0, unit_ = 1;
  // The best lower bound on the gauge, and about what the check will leave of it.
  Real lower_ = 0, proved_ = 0;
  bool converged_ = false;
};

// The reciprocal of an output's variance in the filter, which was `first` before the other outputs
// were taken in. The floor turns the normal of a flat set into a direction like any other.
template <typename Real>
Real output_precision(Real variance, Real first, Real slack) {
  const Real doubt = static_cast<Real>(0.01) * slack;
  const Real floor = static_cast<Real>(4.5) * kEpsilon<Real> * first + doubt * doubt;
  const Real pivot = larger<Real>(variance, 0) + floor;
  return pivot > static_cast<Real>(kIsDouble<Real> ? 1e-290 : 1e-34) ? 1 / pivot : 0;
}

}  // namespace zonojax

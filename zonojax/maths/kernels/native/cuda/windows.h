// The window's kernels. Their twins, in kernels/windows.py, document the arguments.
#pragma once

#include "banded.h"
#include "batch.h"

namespace zonojax {

// Both kernels start with these arguments.
enum { kStart, kOrigin, kEquations, kData, kNewest, kKnown, kAfterRing };

template <typename T, typename Size, typename Call>
INLINE Ring<T> ring_of(const Call& call) {
  return {{call.in[kStart], Size::q, Size::n},
          call.in[kOrigin],
          {call.in[kEquations], Size::T * Size::k, Size::s},
          {call.in[kData], Size::T * Size::parts, Size::s},
          *call.in[kNewest],
          *call.in[kKnown]};
}

// It works in the data's precision, as double is slow on most GPUs. A window that float leaves
// unsettled is solved again in double. If that fails on a flat set, whose variances are all
// rounding errors, a last attempt gives the outputs a doubt that drowns those.
template <typename T, typename Size>
struct WindowKernel {
  enum { kWitness = kAfterRing, kHasWitness };
  enum { kMultipliers, kStates, kExplained };
  using Quick = Banded<T, T, Size>;
  using Careful = Banded<T, double, Size>;
  // A window waits for memory more than it computes, so a core needs several at a time.
  static constexpr int kMostShared = 16 << 10;

  union Small {
    typename Quick::Small quick;
    typename Careful::Small careful;
  };
  union Large {
    typename Quick::Large quick;
    typename Careful::Large careful;
  };

  template <typename Call>
  static INLINE void run(const Call& call, Small& small, Large& large) {
    const Ring<T> ring = ring_of<T, Size>(call);
    const bool has_witness = Size::verdict_only && *call.in[kHasWitness] > 0;
    const T* witness = has_witness ? call.in[kWitness] : nullptr;
    T *multipliers = call.out[kMultipliers], *states = call.out[kStates];
    each_index(Size::T * Size::s, [&](int j, int) { multipliers[j] = 0; });
    each_index(Size::T * Size::n, [&](int j, int) { states[j] = witness ? witness[j] : 0; });
    bool explained = false, settled = false;
    if constexpr (!kIsDouble<T> && Size::verdict_only) {
      InteriorPoint<T, Quick> solver(Quick(ring, small.quick, large.quick, multipliers, 1));
      explained = solver.climb(ring, witness, true), settled = solver.has_settled();
      if (explained) solver.fits.write_states(states);
      witness = nullptr;
    }
    constexpr int kAttempts = kIsDouble<T> && Size::verdict_only ? 2 : 1;
    ROLLED for (int attempt = 0; attempt < kAttempts && !explained && !settled; ++attempt) {
      const double doubt = attempt == 0 ? 1 : 1e8;
      InteriorPoint<T, Careful> solver(
          Careful(ring, small.careful, large.careful, multipliers, doubt));
      explained = solver.climb(ring, witness, Size::verdict_only), settled = solver.has_settled();
      if (explained) solver.fits.write_states(states);
      witness = nullptr;
    }
    write_lanes(lanes_of([&](int) { return T(explained); }), 1, call.out[kExplained]);
  }
};

// Soundness rests on this kernel. No sum here is longer than the twin's.
template <typename T, typename Size>
struct WindowSumsKernel : WithoutMemory {
  enum { kMultipliers = kAfterRing };
  enum { kReach, kSupport, kDoubt, kProducts, kTerms, kSums };
  static constexpr int n = Size::n, p = Size::s - n;
  struct Small {
    // The multipliers of the window's first state.
    T first[n];
  };

  struct Product {
    T value = 0, size = 0;

    INLINE Product(const T* a, const T* b, int count) {
      ROLLED for (int i = 0; i < count; ++i) value += a[i] * b[i], size += absolute(a[i] * b[i]);
    }
  };

  template <typename Call>
  static INLINE void run(const Call& call, Small& small, Large&) {
    const Ring<T> ring = ring_of<T, Size>(call);
    const auto multipliers = [&](int age) {
      return call.in[kMultipliers] + ring.slot(age) * Size::s;
    };
    // Nothing follows the newest instant, so its next state has no multipliers.
    const auto used = [](int age) { return age == 0 ? p : Size::s; };
    Lanes<T> sums[kSums] = {};
    each_index(ring.known, [&](int age, int lane) {
      const Product found(ring.target(age), multipliers(age), used(age));
      sums[kReach][lane] += found.value, sums[kTerms][lane] += found.size;
      sums[kDoubt][lane] += Product(ring.slack(age), multipliers(age), used(age)).size;
    });
    each_index(ring.known * Size::k, [&](int entry, int lane) {
      const int age = entry / Size::k, i = entry % Size::k;
      const Product found(ring.equations(age)[i], multipliers(age), used(age));
      if (i >= n) {
        sums[kSupport][lane] += absolute(found.value), sums[kProducts][lane] += found.size;
        return;
      }
      const T radius = ring.radius(age)[i];
      sums[kProducts][lane] += found.size * radius;
      if (age + 1 == ring.known) {
        small.first[i] = found.value;
      } else {
        sums[kDoubt][lane] += absolute(found.value - multipliers(age + 1)[p + i]) * radius;
      }
    });
    each_index(Size::q + 1, [&](int i, int lane) {
      const Product found(i < Size::q ? ring.start[i] : ring.origin, small.first, n);
      if (i < Size::q) {
        sums[kSupport][lane] += absolute(found.value), sums[kProducts][lane] += found.size;
      } else {
        sums[kReach][lane] -= found.value, sums[kTerms][lane] += found.size;
      }
    });
    const Lanes<T> found = totals(sums);
    UNROLL for (int i = 0; i < kSums; ++i) {
      each_lane([&](int lane) {
        if (lane == i) *call.out[i] = found[lane];
      });
    }
  }
};

}  // namespace zonojax

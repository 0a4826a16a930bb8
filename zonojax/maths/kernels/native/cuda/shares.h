// How much of each move of the input keeps the limits. The twin, `_safe_shares`, has the formulas.
#pragma once

#include "batch.h"
#include "formulas.h"

namespace zonojax {

// Each lane takes every 32nd limit, for a few moves at a time.
template <typename T, typename Size>
struct SafeSharesKernel : WithoutMemory {
  enum { kMaps, kDoubts, kRoom, kCenter, kSize, kEffect, kLeeway, kMoves };
  static constexpr int kInputs = Size::m, kAtOnce = Size::c < 16 ? Size::c : 16;

  struct Limit {
    T below, above, slopes[kInputs] = {}, spreads[kInputs] = {};

    template <typename Call>
    INLINE Limit(const Call& call, int j) {
      T middle = 0, fixed = 0;
      ROLLED for (int i = 0; i < Size::z; ++i) {
        const T map = call.in[kMaps][i * Size::rows + j],
                doubt = call.in[kDoubts][i * Size::rows + j];
        middle += map * call.in[kCenter][i];
        fixed += doubt * call.in[kSize][i];
        UNROLL for (int k = 0; k < kInputs; ++k) {
          const T effect = call.in[kEffect][i * kInputs + k],
                  leeway = call.in[kLeeway][i * kInputs + k];
          slopes[k] += effect * map;
          spreads[k] += (absolute(effect) + leeway) * doubt + leeway * absolute(map);
        }
      }
      below = call.in[kRoom][j] - fixed + middle;
      above = call.in[kRoom][Size::rows + j] - fixed - middle;
    }

    // It is infinite if the limit fails with no move, or a number has broken down.
    INLINE T load_of(const T* move) const {
      T along = 0, across = 0;
      UNROLL for (int k = 0; k < kInputs; ++k) {
        along += move[k] * slopes[k];
        across += absolute(move[k]) * spreads[k];
      }
      const T found = limit_load(along, across, 1 / below, 1 / above);
      const bool holds = below > 0 && above > 0 && is_finite(along + across) && found == found;
      return holds ? found : infinity<T>();
    }
  };

  template <typename Call>
  static INLINE void run(const Call& call, Small&, Large&) {
    ROLLED for (int first = 0; first < Size::c; first += kAtOnce) {
      Lanes<T> loads[kAtOnce] = {};
      each_index(Size::rows, [&](int j, int lane) {
        const Limit limit(call, j);
        UNROLL for (int i = 0; i < kAtOnce; ++i) {
          const T* move = call.in[kMoves] + lesser(first + i, Size::c - 1) * kInputs;
          loads[i][lane] = larger(loads[i][lane], limit.load_of(move));
        }
      });
      const Lanes<T> most = totals(loads, Larger{});
      const Lanes<T> shares = lanes_of([&](int lane) { return 1 / larger(T{1}, most[lane]); });
      write_lanes(shares, lesser(+kAtOnce, Size::c - first), call.out[0] + first);
    }
  }
};

}  // namespace zonojax

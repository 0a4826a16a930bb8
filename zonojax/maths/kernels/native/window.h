// Keeps a trajectory that explains a window, by changing as little of its end as can be.
#pragma once

#include "banded.h"
#include "written_out.h"

namespace zonojax {

template <typename T>
class Ladder {
 public:
  // Whether `states` now holds such a trajectory. If not, the `multipliers` are the best direction.
  bool climb(const Ring<T>& ring, const T* witness, bool verdict_only, Matrix<T> multipliers,
             Matrix<T> states) {
    if (solver_.climb(ring, witness, verdict_only)) {
      if (witness) std::copy_n(witness, states.rows * states.columns, states.data);
      solver_.fits.write_states(states);
      return true;
    }
    const Index rows = ring.known * (ring.size - ring.states);
    if (verdict_only && !solver_.has_settled() && rows <= kMostRowsWrittenOut) {
      return written_out_.solve(ring, multipliers, states);
    }
    if (solver_.has_direction()) solver_.fits.write_multipliers(multipliers);
    return false;
  }

 private:
  static constexpr Index kMostRowsWrittenOut = 1000;
  WrittenOut<T> written_out_;
  InteriorPoint<T, Banded<T>> solver_;
};

}  // namespace zonojax

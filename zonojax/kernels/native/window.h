// Keeps a trajectory that explains a window, by changing as little of its end as can be.
#pragma once

#include "banded.h"
#include "written_out.h"

namespace zonojax {

template <typename T>
class Ladder {
 public:
  // Whether `states` now holds such a trajectory. If not, the `multipliers` are the best direction.
  bool climb(const Ring<T>& ring, const Matrix<const T>* witness, bool verdict_only,
             Matrix<T> multipliers, Matrix<T> states) {
    solver_.begin(ring);
    for (Index count = 2; witness && 2 * count <= ring.known; count *= kGrowth) {
      if (solver_.solve(count, (*witness)[ring.slot(count - 1)], true)) {
        std::copy_n(witness->data, states.rows * states.columns, states.data);
        solver_.write_states(states);
        return true;
      }
    }
    const bool explained = solver_.solve(ring.known, nullptr, verdict_only);
    const Index rows = ring.known * (ring.size - ring.states);
    if (verdict_only && !explained && !solver_.has_settled() && rows <= kMostRowsWrittenOut) {
      return written_out_.solve(ring, multipliers, states);
    }
    explained ? solver_.write_states(states) : solver_.write_multipliers(multipliers);
    return explained;
  }

 private:
  static constexpr Index kGrowth = 3, kMostRowsWrittenOut = 1000;
  WrittenOut<T> written_out_;
  Banded<T> solver_;
};

}  // namespace zonojax

// The generators of a window's stacked outputs, for the simplex method.
#pragma once

#include "matrix.h"

namespace zonojax {

// At instant k the output has the generators [C[k] X | V[k]], and the next state [A[k] X | W[k]].
// Each argument stacks its instants' matrices. The first `shared` columns of V[k] and W[k] are the
// same unknowns.
template <typename T>
class Window {
 public:
  const Rows<T>& form(Matrix<const T> start, Matrix<const T> C, Matrix<const T> V,
                      Matrix<const T> A, Matrix<const T> W, Index shared) {
    const Index n = start.rows, instants = A.rows / n, outputs = C.rows / instants;
    Index used = used_columns(start);
    stacked_.zero(C.rows, used + instants * (V.columns + W.columns - shared));
    states_.assign(start, used);
    for (Index k = 0; k < instants; ++k) {
      const Matrix<const T> noise{V[k * outputs], outputs, V.columns};
      const Matrix<const T> disturbance{W[k * n], n, W.columns};
      // Instants before step 0 add nothing, and should not widen the rest.
      const Index sensed = std::max(shared, used_columns(noise));
      const Index moved = std::max(shared, used_columns(disturbance));
      next_.resize(outputs, used);
      multiply<T>({C[k * outputs], outputs, n}, states_, next_);
      for (Index i = 0; i < outputs; ++i) {
        copy_row<T>(next_[i], used, stacked_[k * outputs + i]);
        copy_row<T>(noise[i], sensed, stacked_[k * outputs + i] + used);
      }
      next_.zero(n, used + sensed + moved - shared);
      multiply<T>({A[k * n], n, n}, states_, next_);
      for (Index i = 0; i < n; ++i) {
        copy_row<T>(disturbance[i], shared, next_[i] + used);
        copy_row<T>(disturbance[i] + shared, moved - shared, next_[i] + used + sensed);
      }
      std::swap(states_, next_);
      used = states_.columns;
    }
    return stacked_;
  }

 private:
  Rows<T> stacked_, states_, next_;
};

}  // namespace zonojax

// A window's equations as kernels/ring.py lays them out, for the CPU and the GPU.
#pragma once

#include "basics.h"

namespace zonojax {

template <typename T>
class Ring {
 public:
  Matrix<const T> start;
  const T* origin;
  // The slots, and those in use; the states, and those with the outputs; an instant's generators.
  Index length, known, states, size, columns;

  Ring(Matrix<const T> start_generators, const T* start_center, Matrix<const T> equations,
       Matrix<const T> data, T newest, T count)
      : start(start_generators), origin(start_center), equations_(equations), data_(data) {
    length = data.rows / kParts, states = start.columns, size = data.columns;
    columns = equations.rows / length - states;
    newest_ = within(newest, 0, length - 1), known = within(count, 1, length);
  }

  Index slot(Index age) const { return newest_ - age + (age > newest_ ? length : 0); }
  Matrix<const T> equations(Index age) const {
    return {equations_[slot(age) * (states + columns)], states + columns, size};
  }
  const T* target(Index age) const { return data_[slot(age) * kParts]; }
  const T* slack(Index age) const { return target(age) + size; }
  const T* radius(Index age) const { return target(age) + 3 * size - states; }

 private:
  static constexpr Index kParts = 3;

  // Whatever number comes, no slot lies outside the buffers.
  static Index within(T value, Index low, Index high) {
    if (value >= static_cast<T>(high)) return high;
    return value > static_cast<T>(low) ? static_cast<Index>(value) : low;
  }

  Matrix<const T> equations_, data_;
  Index newest_;
};

}  // namespace zonojax

// A window's equations as kernels/ring.py lays them out, and the sums that check a direction.
#pragma once

#include "matrix.h"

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

// The twin, `_window_sums`, says what these are.
template <typename T>
struct WindowSums {
  double reach = 0, support = 0, doubt = 0, products = 0, terms = 0;

  WindowSums(const Ring<T>& ring, Matrix<const T> multipliers) {
    const Index n = ring.states, p = ring.size - n;
    std::vector<double> first(n);
    for (Index age = 0; age < ring.known; ++age) {
      // Nothing follows the newest instant, so its next state has no multipliers.
      const Index used = age == 0 ? p : ring.size;
      const T* own = multipliers[ring.slot(age)];
      const Matrix<const T> rows = ring.equations(age);
      add_to_reach(ring.target(age), own, used);
      doubt += product(ring.slack(age), own, used).size;
      for (Index i = 0; i < rows.rows; ++i) {
        const Product found = product(rows[i], own, used);
        if (i >= n) {
          support += std::abs(found.value), products += found.size;
          continue;
        }
        const double radius = ring.radius(age)[i];
        products += found.size * radius;
        if (age + 1 == ring.known) {
          first[i] = found.value;
        } else {
          doubt += std::abs(found.value - multipliers[ring.slot(age + 1)][p + i]) * radius;
        }
      }
    }
    const Product at_origin = product(ring.origin, first.data(), n);
    reach -= at_origin.value, terms += at_origin.size;
    for (Index i = 0; i < ring.start.rows; ++i) {
      const Product found = product(ring.start[i], first.data(), n);
      support += std::abs(found.value), products += found.size;
    }
  }

 private:
  struct Product {
    double value = 0, size = 0;
  };

  template <typename Other>
  static Product product(const T* a, const Other* b, Index count) {
    Product found;
    for (Index i = 0; i < count; ++i) {
      const double term = static_cast<double>(a[i]) * b[i];
      found.value += term, found.size += std::abs(term);
    }
    return found;
  }

  void add_to_reach(const T* target, const T* own, Index count) {
    const Product found = product(target, own, count);
    reach += found.value, terms += found.size;
  }
};

}  // namespace zonojax

// The sums that check a direction of a window.
#pragma once

#include "matrix.h"
#include "ring.h"

namespace zonojax {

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

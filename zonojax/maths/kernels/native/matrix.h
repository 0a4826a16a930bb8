// Matrices, and the vectorised loops over their rows that all the CPU's kernels share.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <numeric>
#include <vector>

#include "basics.h"

namespace zonojax {

template <typename T>
T total(Pack<T> pack) {
  T halves[kLanes<T> / 2];
  for (Index lane = 0; lane < kLanes<T> / 2; ++lane) {
    halves[lane] = pack[lane] + pack[lane + kLanes<T> / 2];
  }
  return std::accumulate(halves + 1, halves + kLanes<T> / 2, halves[0]);
}

template <typename T>
T least(Pack<T> pack) {
  T found = pack[0];
  for (Index lane = 1; lane < kLanes<T>; ++lane) found = std::min<T>(found, pack[lane]);
  return found;
}

// For short rows this beats a call of memcpy. The last pack overlaps the one before it.
template <typename T>
void copy_row(const T* from, Index count, T* to) {
  if (count < kLanes<T>) {
    for (Index j = 0; j < kLanes<T>; ++j) {
      if (j < count) to[j] = from[j];
    }
    return;
  }
  for (Index j = 0; j < count; j += kLanes<T>) {
    const Index at = std::min(j, count - kLanes<T>);
    store(to + at, load(from + at));
  }
}

// `count`, rounded up to pairs of packs.
template <typename T>
constexpr Index padded(Index count) {
  return (count + 2 * kLanes<T> - 1) / (2 * kLanes<T>)*(2 * kLanes<T>);
}

// The sum of `term(j)` over the packs of a padded row.
template <typename T, typename Term>
T sum_packs(Index count, Term term) {
  Pack<T> even{}, odd{};
  for (Index j = 0; j < count; j += 2 * kLanes<T>) {
    even += term(j);
    odd += term(j + kLanes<T>);
  }
  return total<T>(even + odd);
}

template <typename T>
T dot(const T* a, const T* b, Index count) {
  return sum_packs<T>(count, [&](Index j) { return load(a + j) * load(b + j); });
}

template <typename T>
T absolute_sum(const T* row, Index count) {
  return sum_packs<T>(count, [&](Index j) { return absolute(load(row + j)); });
}

// A matrix of our own, whose rows end in zeros up to a whole pair of packs, so that loops over
// them need no remainder. Its memory serves one member of a batch after another.
template <typename T>
class Rows {
 public:
  Index rows = 0, columns = 0, stride = 0;

  // Leaves the entries unset.
  void resize(Index new_rows, Index new_columns) {
    rows = new_rows, columns = new_columns, stride = padded<T>(new_columns);
    const auto size = static_cast<std::size_t>(rows * stride + kLanes<T>);
    if (memory_.size() < size) memory_.resize(size);
    const auto address = reinterpret_cast<std::uintptr_t>(memory_.data());
    first_ = memory_.data() + (-address % kPackBytes) / sizeof(T);
    for (Index i = 0; i < rows && stride > 0; ++i) {
      store((*this)[i] + stride - kLanes<T>, Pack<T>{});
      store((*this)[i] + stride - 2 * kLanes<T>, Pack<T>{});
    }
  }

  void zero(Index new_rows, Index new_columns) {
    resize(new_rows, new_columns);
    std::fill_n(first_, rows * stride, T{0});
  }

  // Copies the first `count` columns.
  void assign(Matrix<const T> from, Index count) {
    resize(from.rows, count);
    for (Index i = 0; i < rows; ++i) copy_row(from[i], count, (*this)[i]);
  }

  T* operator[](Index row) const { return first_ + row * stride; }

 private:
  std::vector<T> memory_;
  T* first_ = nullptr;
};

// The number of columns before the trailing zero ones.
template <typename T>
Index used_columns(Matrix<const T> matrix) {
  Index used = 0;
  for (Index i = 0; i < matrix.rows; ++i) {
    const T* row = matrix[i];
    Index end = matrix.columns;
    for (; end - 4 * kLanes<T> >= used; end -= 4 * kLanes<T>) {
      Pack<T> size{};
      for (Index k = 1; k <= 4; ++k) size += absolute(load(row + end - k * kLanes<T>));
      if (total<T>(size) != 0) break;
    }
    while (end > used && row[end - 1] == 0) --end;
    used = end;
  }
  return used;
}

// Writes the inner products of `row` with the first `count` of the `others` to `out`.
template <typename T>
void dots(const T* row, const Rows<T>& others, Index count, T* out) {
  Index k = 0;
  for (; k + 4 <= count; k += 4) {
    Pack<T> even[4] = {}, odd[4] = {};
    for (Index j = 0; j < others.stride; j += 2 * kLanes<T>) {
      const Pack<T> first = load(row + j), second = load(row + j + kLanes<T>);
      for (int i = 0; i < 4; ++i) {
        even[i] += first * load(others[k + i] + j);
        odd[i] += second * load(others[k + i] + j + kLanes<T>);
      }
    }
    for (int i = 0; i < 4; ++i) out[k + i] = total<T>(even[i] + odd[i]);
  }
  for (; k < count; ++k) out[k] = dot(row, others[k], others.stride);
}

// Rows `first` to `first + kCount` of a product, with their sums kept in registers.
template <int kCount, typename T>
void multiply_rows(Matrix<const T> left, const Rows<T>& right, Index first, Rows<T>& out) {
  for (Index j = 0; j < right.stride; j += 2 * kLanes<T>) {
    Pack<T> low[kCount] = {}, high[kCount] = {};
    for (Index k = 0; k < left.columns; ++k) {
      const Pack<T> a = load(right[k] + j), b = load(right[k] + j + kLanes<T>);
      for (int i = 0; i < kCount; ++i) {
        low[i] += left[first + i][k] * a;
        high[i] += left[first + i][k] * b;
      }
    }
    for (int i = 0; i < kCount; ++i) {
      store(out[first + i] + j, low[i]);
      store(out[first + i] + j + kLanes<T>, high[i]);
    }
  }
}

// Writes left @ right to the first columns of `out`.
template <typename T>
void multiply(Matrix<const T> left, const Rows<T>& right, Rows<T>& out) {
  Index i = 0;
  for (; i + 4 <= left.rows; i += 4) multiply_rows<4>(left, right, i, out);
  for (; i + 2 <= left.rows; i += 2) multiply_rows<2>(left, right, i, out);
  for (; i < left.rows; ++i) multiply_rows<1>(left, right, i, out);
}

}  // namespace zonojax

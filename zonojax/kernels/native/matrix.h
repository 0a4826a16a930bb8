// Matrices, and the vectorised loops over their rows that all kernels share.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

namespace zonojax {

using Index = std::ptrdiff_t;

#ifdef __AVX2__
constexpr Index kPackBytes = 32;
#else
constexpr Index kPackBytes = 16;
#endif

// As many numbers as one register holds. Arithmetic on packs keeps IEEE rounding.
template <typename T>
struct PackOf {
  typedef T type __attribute__((vector_size(kPackBytes)));
};
template <typename T>
using Pack = typename PackOf<T>::type;
template <typename T>
constexpr Index kLanes = kPackBytes / sizeof(T);

template <typename T>
Pack<T> load(const T* from) {
  Pack<T> pack;
  std::memcpy(&pack, from, sizeof pack);
  return pack;
}

template <typename T>
void store(T* to, Pack<T> pack) {
  std::memcpy(to, &pack, sizeof pack);
}

template <typename P>
P absolute(P pack) {
  using Bits = decltype(pack < pack);
  return reinterpret_cast<P>(reinterpret_cast<Bits>(pack) & ~reinterpret_cast<Bits>(-P{}));
}

template <typename T>
T total(Pack<T> pack) {
  for (Index half = kLanes<T> / 2; half > 0; half /= 2) {
    for (Index lane = 0; lane < half; ++lane) pack[lane] += pack[lane + half];
  }
  return pack[0];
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

// A row-major matrix that XLA owns. A vector is one row.
template <typename T>
struct Matrix {
  T* data;
  Index rows, columns;

  T* operator[](Index row) const { return data + row * columns; }
};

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
    for (Index i = 0; i < rows; ++i) std::copy_n(from[i], count, (*this)[i]);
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
    Index end = matrix.columns;
    while (end - kLanes<T> >= used && total<T>(absolute(load(matrix[i] + end - kLanes<T>))) == 0) {
      end -= kLanes<T>;
    }
    while (end > used && matrix[i][end - 1] == 0) --end;
    used = end;
  }
  return used;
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

// The least key at which the weights of the keys up to it add up to `wanted`, or else the largest
// key. There is at least one key. It is a quickselect without branches on the data, and it
// overwrites both arrays.
template <typename T>
T weighted_quantile(T* keys, T* weights, Index count, T wanted) {
  for (;;) {
    const T split = keys[count / 2];
    T below = 0, equal = 0;
    for (Index j = 0; j < count; ++j) {
      below += weights[j] * (keys[j] < split);
      equal += weights[j] * (keys[j] == split);
    }
    const bool lower = below >= wanted;
    if (!lower) wanted -= below + equal;
    if (!lower && wanted <= 0) return split;
    const T side = lower ? -1 : 1;
    Index kept = 0;
    for (Index j = 0; j < count; ++j) {
      const T key = keys[j];
      keys[kept] = key, weights[kept] = weights[j];
      kept += side * key > side * split;
    }
    if (kept == 0) return split;
    count = kept;
  }
}

}  // namespace zonojax

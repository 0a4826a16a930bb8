// Weighted quantiles, with next to no branches on the data.
#pragma once

#include "matrix.h"

namespace zonojax {

template <typename T>
class Quantile {
 public:
  // Takes the entries whose key is positive and finite, and counts them.
  Index gather(const T* keys, const T* weights, Index count) {
    entries_.resize(2, count + 2 * kLanes<T>);
    return keep(keys, weights, count, 0, kNone);
  }

  // The least key at which the weights of the keys up to it add up to `wanted`, or else infinity.
  // A quickselect narrows the keys down to a few.
  T find(T wanted) {
    const T *keys = entries_[0], *weights = entries_[1];
    T suffices = kNone;
    while (count_ > kFew) {
      const T a = keys[0], b = keys[count_ / 2], c = keys[count_ - 1];
      const T split = std::max(std::min(a, b), std::min(std::max(a, b), c));
      const T up_to = sum_packs<T>(
          count_, [&](Index j) { return load(keys + j) <= split ? load(weights + j) : Pack<T>{}; });
      if (up_to >= wanted) {
        suffices = split;
        keep(keys, weights, count_, -kNone, split);
      } else {
        wanted -= up_to;
        keep(keys, weights, count_, split, kNone);
      }
    }
    return std::min(suffices, among_few(wanted));
  }

 private:
  static constexpr Index kFew = 32;
  static constexpr T kNone = std::numeric_limits<T>::infinity();

  Index keep(const T* from_keys, const T* from_weights, Index count, T low, T high) {
    T *keys = entries_[0], *weights = entries_[1];
    Index kept = 0;
    for (Index j = 0; j < count; ++j) {
      const T key = from_keys[j];
      keys[kept] = key, weights[kept] = from_weights[j];
      kept += (low < key) & (key < high);
    }
    for (Index j = kept; j < kept + 2 * kLanes<T>; j += kLanes<T>) {
      store(keys + j, Pack<T>{} + kNone);
      store(weights + j, Pack<T>{});
    }
    return count_ = kept;
  }

  // Compares all pairs. Returns kNone if the weights fall short.
  T among_few(T wanted) const {
    const T *keys = entries_[0], *weights = entries_[1];
    Pack<T> enough = Pack<T>{} + kNone;
    for (Index j = 0; j < count_; j += 2 * kLanes<T>) {
      const Pack<T> own[2] = {load(keys + j), load(keys + j + kLanes<T>)};
      Pack<T> up_to[2] = {};
      for (Index k = 0; k < count_; ++k) {
        const Pack<T> weight = weights[k] - Pack<T>{};
        for (int half = 0; half < 2; ++half)
          up_to[half] += keys[k] <= own[half] ? weight : Pack<T>{};
      }
      for (int half = 0; half < 2; ++half) {
        enough = (up_to[half] >= wanted) & (own[half] < enough) ? own[half] : enough;
      }
    }
    return least<T>(enough);
  }

  Rows<T> entries_;
  Index count_ = 0;
};

}  // namespace zonojax

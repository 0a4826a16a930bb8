// The words in which arithmetic is written once for the CPU's kernels and the GPU's. NVRTC has no
// standard library, so the headers that both include use none.
#pragma once

#ifndef ZONOJAX_WARP
#include <cmath>
#include <cstddef>
#include <cstring>
#endif

namespace zonojax {

#ifdef ZONOJAX_WARP

// Each lane of a warp runs the formula on one number.
using Index = int;
template <typename T>
using Pack = T;

template <typename T>
T load(const T* from) {
  return *from;
}

template <typename T>
void store(T* to, T value) {
  *to = value;
}

#else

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

inline float absolute(float value) { return std::abs(value); }
inline double absolute(double value) { return std::abs(value); }

template <typename P>
P absolute(P pack) {
  using Bits = decltype(pack < pack);
  return reinterpret_cast<P>(reinterpret_cast<Bits>(pack) & ~reinterpret_cast<Bits>(-P{}));
}

#endif

template <typename T>
constexpr bool kIsDouble = sizeof(T) == sizeof(double);
template <typename T>
constexpr T kEpsilon = static_cast<T>(kIsDouble<T> ? 0x1p-52 : 0x1p-23);
// The least normal number, and the greatest finite one.
template <typename T>
constexpr T kTiny = static_cast<T>(kIsDouble<T> ? 0x1p-1022 : 0x1p-126);
template <typename T>
constexpr T kHuge = static_cast<T>(kIsDouble<T> ? 0x1.fffffffffffffp1023 : 0x1.fffffep127);

template <typename T>
T infinity() {
  T huge = kHuge<T>;
  return huge + huge;
}

template <typename T>
bool is_finite(T value) {
  return value - value == 0;
}

// Where the two cannot be compared, both give the first.
template <typename P>
P larger(P first, P second) {
  return second > first ? second : first;
}

template <typename P>
P lesser(P first, P second) {
  return second < first ? second : first;
}

// A row-major matrix that XLA owns. A vector is one row.
template <typename T>
struct Matrix {
  T* data;
  Index rows, columns;

  T* operator[](Index row) const { return data + row * columns; }
};

}  // namespace zonojax

// Stands in for the kernels' lanes.h on a CPU: one thread takes the 32 lanes in turn.
#pragma once

#include <cmath>

#define ZONOJAX_WARP
#define INLINE inline
#define UNROLL
#define ROLLED
#define SHARED static thread_local
#define ENTRY(warps) static void
#define CONSTANT static constexpr int

namespace zonojax {

using std::atan, std::atan2, std::ceil, std::cos, std::exp, std::floor, std::log, std::pow,
    std::sin, std::sqrt, std::tanh;

template <typename T>
struct Lanes {
  T own[32];
  T& operator[](int lane) { return own[lane]; }
  const T& operator[](int lane) const { return own[lane]; }
};

template <typename Body>
void each_lane(Body body) {
  for (int lane = 0; lane < 32; ++lane) body(lane);
}

template <typename T>
T of_lane(const Lanes<T>& values, int lane) {
  return values[lane];
}

template <typename T>
T common(const Lanes<T>& values) {
  return values[0];
}

template <typename T>
Lanes<T> across(const Lanes<T>& values, int distance) {
  Lanes<T> found;
  for (int lane = 0; lane < 32; ++lane) found[lane] = values[lane ^ distance];
  return found;
}

inline unsigned ballot(const Lanes<bool>& votes) {
  unsigned bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= unsigned{votes[lane]} << lane;
  return bits;
}

inline void synchronise() {}

template <int kCount, typename At>
auto pick(int index, At at) {
  return at(index);
}

inline int warp_in_block() { return 0; }
inline int warp_in_grid() { return 0; }
inline int warps_in_grid() { return 1; }

inline int count_bits(unsigned bits) { return __builtin_popcount(bits); }
inline float absolute(float value) { return __builtin_fabsf(value); }
inline double absolute(double value) { return __builtin_fabs(value); }
inline float multiply_add(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
inline double multiply_add(double a, double b, double c) { return __builtin_fma(a, b, c); }
inline unsigned bits_of(float value) { return __builtin_bit_cast(unsigned, value); }
inline unsigned long long bits_of(double value) {
  return __builtin_bit_cast(unsigned long long, value);
}
inline float from_bits(unsigned bits) { return __builtin_bit_cast(float, bits); }
inline double from_bits(unsigned long long bits) { return __builtin_bit_cast(double, bits); }

}  // namespace zonojax

// The 32 lanes of a warp, which work on one member of a batch. This is all of CUDA that the kernels
// use, so the tests can run them on a CPU with another file in its place. It is included first.
#pragma once

#define ZONOJAX_WARP
#define INLINE __forceinline__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define SHARED __shared__
// Without the 1, the assembler spills registers to fit more blocks on a core.
#define ENTRY(warps) extern "C" __global__ void __launch_bounds__(32 * (warps), 1)
#define CONSTANT extern "C" __device__ const int

namespace zonojax {

constexpr unsigned kWholeWarp = 0xffffffffu;

// A value for each lane. Any other value is the same in all lanes, so branches never part them.
template <typename T>
struct Lanes {
  T own;
  INLINE T& operator[](int) { return own; }
  INLINE const T& operator[](int) const { return own; }
};

// The body may use only its own lane of any `Lanes`.
template <typename Body>
INLINE void each_lane(Body body) {
  body(static_cast<int>(threadIdx.x % 32));
}

template <typename T>
INLINE T of_lane(Lanes<T> values, int lane) {
  return __shfl_sync(kWholeWarp, values.own, lane);
}

// The value that all lanes have.
template <typename T>
INLINE T common(Lanes<T> values) {
  return values.own;
}

// Each lane gets the value of the lane `lane ^ distance`.
template <typename T>
INLINE Lanes<T> across(Lanes<T> values, int distance) {
  return {__shfl_xor_sync(kWholeWarp, values.own, distance)};
}

INLINE unsigned ballot(Lanes<bool> votes) { return __ballot_sync(kWholeWarp, votes.own); }

// What a lane writes to memory, others may use only after this.
INLINE void synchronise() { __syncwarp(); }

// `at(index)`. An index that is no constant would move a whole array out of the registers.
template <int kCount, typename At>
INLINE auto pick(int index, At at) {
  auto found = at(0);
  UNROLL for (int i = 1; i < kCount; ++i) {
    const auto own = at(i);
    found = i == index ? own : found;
  }
  return found;
}

INLINE int warp_in_block() { return threadIdx.x / 32; }
INLINE int warp_in_grid() { return blockIdx.x * (blockDim.x / 32) + warp_in_block(); }
INLINE int warps_in_grid() { return gridDim.x * (blockDim.x / 32); }

INLINE int count_bits(unsigned bits) { return __popc(bits); }
INLINE float absolute(float value) { return fabsf(value); }
INLINE double absolute(double value) { return fabs(value); }
INLINE float multiply_add(float a, float b, float c) { return fmaf(a, b, c); }
INLINE double multiply_add(double a, double b, double c) { return fma(a, b, c); }
INLINE unsigned bits_of(float value) { return __float_as_uint(value); }
INLINE unsigned long long bits_of(double value) { return __double_as_longlong(value); }
INLINE float from_bits(unsigned bits) { return __uint_as_float(bits); }
INLINE double from_bits(unsigned long long bits) { return __longlong_as_double(bits); }

}  // namespace zonojax

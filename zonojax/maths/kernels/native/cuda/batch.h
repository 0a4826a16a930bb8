// Runs a kernel on each member of a batch of XLA's buffers, with one warp for each.
#pragma once

#include "warp.h"

namespace zonojax {

// What a kernel sees: one member's arguments and results. An empty one is null.
template <typename T, int kArguments, int kResults>
struct Call {
  const T* in[kArguments];
  T* out[kResults];
};

struct Nothing {};

struct WithoutMemory {
  using Small = Nothing;
  using Large = Nothing;
  static constexpr int kMostShared = 48 << 10;
};

// A kernel's `Small` memory is always in shared memory, and so is its `Large` one up to
// `kMostShared` bytes. Past that, each warp has a part of a workspace in global memory.
template <typename Kernel>
struct Layout {
  using Small = typename Kernel::Small;
  using Large = typename Kernel::Large;
  static constexpr int kBlockBytes = 48 << 10, kBoth = sizeof(Small) + sizeof(Large) + 16;
  static constexpr bool kAllShared = kBoth <= Kernel::kMostShared;
  static constexpr int kWorkspaceBytes = kAllShared ? 0 : (sizeof(Large) + 127) / 128 * 128;
  // A block leaves only when its slowest warp ends, so blocks are small.
  static constexpr int kWarps = (kAllShared ? kBoth : sizeof(Small)) <= kBlockBytes / 8 ? 2 : 1;

  static INLINE Small& small() {
    SHARED Small memory[kWarps];
    return memory[warp_in_block()];
  }

  static INLINE Large& large(char* workspace) {
    if constexpr (kAllShared) {
      SHARED Large memory[kWarps];
      return memory[warp_in_block()];
    } else {
      return *reinterpret_cast<Large*>(workspace +
                                       static_cast<long long>(warp_in_grid()) * kWorkspaceBytes);
    }
  }
};

// `batch` has the numbers of members and of axes. Then, for each axis from the last, it has the
// length and the stride of `needed` and of each argument. Members that are not needed get zeros.
template <typename Kernel, typename T, int kArguments, int kResults>
INLINE void run(const int* batch, const bool* needed, Call<T, kArguments, kResults> buffers,
                const int (&result_sizes)[kResults], char* workspace) {
  ROLLED for (int member = warp_in_grid(); member < batch[0]; member += warps_in_grid()) {
    int offsets[1 + kArguments] = {};
    unsigned rest = member;
    ROLLED for (int axis = 0; axis < batch[1]; ++axis) {
      const int* numbers = batch + 2 + axis * (2 + kArguments);
      const unsigned length = numbers[0];
      UNROLL for (int i = 0; i <= kArguments; ++i) offsets[i] += rest % length * numbers[1 + i];
      rest /= length;
    }
    auto call = buffers;
    UNROLL for (int i = 0; i < kArguments; ++i) call.in[i] += offsets[1 + i];
    UNROLL for (int i = 0; i < kResults; ++i) call.out[i] += member * result_sizes[i];
    if (needed[offsets[0]]) {
      Kernel::run(call, Layout<Kernel>::small(), Layout<Kernel>::large(workspace));
      synchronise();
    } else {
      UNROLL for (int i = 0; i < kResults; ++i) {
        each_index(result_sizes[i], [&](int j, int) { call.out[i][j] = 0; });
      }
    }
  }
}

}  // namespace zonojax

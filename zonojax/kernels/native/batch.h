// Runs a kernel on each member of a batch of XLA's buffers.
#pragma once

#include <memory>
#include <new>

#include "matrix.h"
#include "xla/ffi/api/ffi.h"

namespace zonojax {

namespace ffi = xla::ffi;

// One buffer. Its first `depth` axes are the batch's, and one of length 1 serves all members. Its
// own axes count as a matrix, with all but the last one as rows.
class Operand {
 public:
  Operand(ffi::AnyBuffer buffer, Index depth) : data_(buffer.untyped_data()), strides_(depth) {
    const auto shape = buffer.dimensions();
    const auto rank = static_cast<Index>(shape.size());
    for (Index axis = depth; axis < rank; ++axis) {
      rows_ *= columns_;
      columns_ = shape[axis];
    }
    Index stride = rows_ * columns_;
    for (Index axis = depth - 1; axis >= 0; --axis) {
      strides_[axis] = shape[axis] == 1 ? 0 : stride;
      stride *= shape[axis];
    }
  }

  template <typename T>
  Matrix<T> at(const std::vector<Index>& member) const {
    Index offset = 0;
    for (std::size_t axis = 0; axis < member.size(); ++axis)
      offset += member[axis] * strides_[axis];
    return {static_cast<T*>(data_) + offset, rows_, columns_};
  }

 private:
  void* data_;
  Index rows_ = 1, columns_ = 1;
  std::vector<Index> strides_;
};

// What a kernel sees: one member's arguments and results, and the call's whole-number option.
template <typename T>
struct Call {
  std::vector<Operand> arguments, results;
  std::vector<Index> member;
  Index option;

  // The flag `needed` comes before the kernel's own arguments.
  Matrix<const T> in(Index index) const { return arguments[index + 1].at<const T>(member); }
  Matrix<T> out(Index index) const { return results[index].at<T>(member); }
};

// Inlining a whole kernel pays for small sets, but takes the sanitizers minutes to compile.
#ifdef __SANITIZE_ADDRESS__
#define ZONOJAX_INLINE_ALL
#else
#define ZONOJAX_INLINE_ALL [[gnu::flatten]]
#endif

// Results start as zeros, and stay so for the members that are not needed.
template <typename T, typename Kernel>
ZONOJAX_INLINE_ALL void run_members(ffi::RemainingArgs arguments, ffi::RemainingRets results,
                                    Index depth, Index option) {
  Call<T> call{{}, {}, std::vector<Index>(depth), option};
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    call.arguments.emplace_back(*arguments.get<ffi::AnyBuffer>(i), depth);
  }
  for (std::size_t i = 0; i < results.size(); ++i) {
    const ffi::AnyBuffer buffer = **results.get<ffi::AnyBuffer>(i);
    std::fill_n(static_cast<T*>(buffer.untyped_data()), buffer.element_count(), T{0});
    call.results.emplace_back(buffer, depth);
  }
  const ffi::AnyBuffer first = **results.get<ffi::AnyBuffer>(0);
  const auto shape = first.dimensions();
  Index members = 1;
  for (Index axis = 0; axis < depth; ++axis) members *= shape[axis];
  // Each thread keeps its kernel's working memory from call to call.
  // Behind a pointer, as each use of a thread's own variable is a call in a shared library.
  static thread_local const auto own = std::make_unique<Kernel>();
  Kernel& kernel = *own;
  for (; members > 0; --members) {
    if (*call.arguments[0].template at<const bool>(call.member).data) kernel(call);
    for (Index axis = depth - 1; axis >= 0 && ++call.member[axis] == shape[axis]; --axis) {
      call.member[axis] = 0;
    }
  }
}

template <template <typename> class Kernel>
ffi::Error run(ffi::RemainingArgs arguments, ffi::RemainingRets results, std::int64_t depth,
               std::int64_t option) try {
  const ffi::DataType type = arguments.get<ffi::AnyBuffer>(1)->element_type();
  if (type == ffi::F64) {
    run_members<double, Kernel<double>>(arguments, results, depth, option);
  } else if (type == ffi::F32) {
    run_members<float, Kernel<float>>(arguments, results, depth, option);
  } else {
    return ffi::Error::InvalidArgument("zonojax's kernels take float32 or float64");
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "zonojax's kernels ran out of memory");
}

}  // namespace zonojax

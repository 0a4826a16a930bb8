// Runs a kernel on each member of a batch of XLA's buffers.
#pragma once

#include <atomic>
#include <memory>
#include <new>
#include <string_view>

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

// What a kernel sees: one member's arguments and results. Python has checked their shapes against
// the kernel's signature.
template <typename T>
struct Call {
  std::vector<Operand> arguments, results;
  std::vector<Index> member;

  // The flag `needed` comes before the kernel's own arguments.
  Matrix<const T> in(Index index) const { return arguments[index + 1].at<const T>(member); }
  Matrix<T> out(Index index) const { return results[index].at<T>(member); }
};

// The options that a kernel's signature names.
struct Options {
  ffi::Dictionary values;
  Index operator[](std::string_view name) const { return *values.get<std::int64_t>(name); }
};

// Lends a call the working memory of an earlier one. MinGW's thread-local objects are not safe in
// a library, so idle kernels wait in slots.
template <typename Kernel>
class Borrowed {
 public:
  Borrowed() {
    for (auto& slot : slots_) {
      if (slot.load(std::memory_order_relaxed)) kernel_.reset(slot.exchange(nullptr));
      if (kernel_) return;
    }
    kernel_ = std::make_unique<Kernel>();
  }

  ~Borrowed() {
    for (auto& slot : slots_) {
      Kernel* empty = nullptr;
      if (slot.compare_exchange_strong(empty, kernel_.get())) {
        static_cast<void>(kernel_.release());
        return;
      }
    }
  }

  Kernel& operator*() const { return *kernel_; }

 private:
  static inline std::atomic<Kernel*> slots_[256] = {};
  std::unique_ptr<Kernel> kernel_;
};

// Results start as zeros, and stay so for the members that are not needed.
template <typename T, typename Kernel>
void run_members(ffi::RemainingArgs arguments, ffi::RemainingRets results, Options options) {
  const Index depth = options["depth"];
  Call<T> call{{}, {}, std::vector<Index>(depth)};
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
  const Borrowed<Kernel> borrowed;
  Kernel& kernel = *borrowed;
  kernel.read(options);
  for (; members > 0; --members) {
    if (*call.arguments[0].template at<const bool>(call.member).data) kernel(call);
    for (Index axis = depth - 1; axis >= 0 && ++call.member[axis] == shape[axis]; --axis) {
      call.member[axis] = 0;
    }
  }
}

template <template <typename> class Kernel>
ffi::Error run(ffi::RemainingArgs arguments, ffi::RemainingRets results,
               ffi::Dictionary options) try {
  const ffi::DataType type = arguments.get<ffi::AnyBuffer>(1)->element_type();
  if (type == ffi::F64) {
    run_members<double, Kernel<double>>(arguments, results, {options});
  } else if (type == ffi::F32) {
    run_members<float, Kernel<float>>(arguments, results, {options});
  } else {
    return ffi::Error::InvalidArgument("zonojax's kernels take float32 or float64");
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "zonojax's kernels ran out of memory");
}

}  // namespace zonojax

// Wide matrices, of which each lane has every 32nd column to itself.
#pragma once

#include "warp.h"

namespace zonojax {

struct Column {
  int slot, lane;
  INLINE int index() const { return slot * kWarp + lane; }
};

// For a kernel that keeps `kKept` rows of `kColumns` columns.
template <typename T, int kKept, int kColumns>
struct Wide {
  static constexpr int kSlots = kColumns > 0 ? (kColumns + kWarp - 1) / kWarp : 1;
  // A thread has 255 registers of 4 bytes, and the sums and the rest need their share.
  static constexpr bool kInRegisters = kKept * kSlots * sizeof(T) <= 4 * 96 && kSlots <= 16;

  template <int kRows>
  struct Memory {
    T entries[kInRegisters ? 1 : kRows * kSlots * kWarp];
  };

  // It is in the registers if they hold it, and else in the memory given.
  template <int kRows>
  class Table {
   public:
    INLINE explicit Table(Memory<kRows>& memory) : memory_(memory.entries) {}

    // The row must be a constant, as that of an unrolled loop is.
    INLINE T& operator()(int row, Column column) {
      if constexpr (kInRegisters) {
        return registers_[row][column.slot][column.lane];
      } else {
        return memory_[row * kSlots * kWarp + column.index()];
      }
    }

    INLINE T in_row(int row, Column column) {
      if constexpr (kInRegisters) {
        return pick<kRows>(row, [&](int i) { return (*this)(i, column); });
      } else {
        return (*this)(row, column);
      }
    }

   private:
    Lanes<T> registers_[kInRegisters ? kRows : 1][kInRegisters ? kSlots : 1] = {};
    T* memory_;
  };

  template <typename Body>
  static INLINE void each_slot(Body body) {
    if constexpr (kInRegisters) {
      UNROLL for (int slot = 0; slot < kSlots; ++slot) body(slot);
    } else {
      ROLLED for (int slot = 0; slot < kSlots; ++slot) body(slot);
    }
  }

  template <typename Body>
  static INLINE void each_in_slot(int slot, Body body) {
    each_lane([&](int lane) {
      if (slot * kWarp + lane < kColumns) body(Column{slot, lane});
    });
  }

  template <typename Body>
  static INLINE void each(Body body) {
    each_slot([&](int slot) { each_in_slot(slot, body); });
  }

  template <typename Term>
  static INLINE T sum(Term term) {
    Lanes<T> part{};
    each([&](Column column) { part[column.lane] += term(column); });
    return total(part);
  }

  // The largest term, or `floor`. It passes over NaN.
  template <typename Value, typename Term>
  static INLINE Value largest(Value floor, Term term) {
    Lanes<Value> part = lanes_of([&](int) { return floor; });
    each([&](Column column) { part[column.lane] = larger(part[column.lane], term(column)); });
    return greatest(part);
  }

  // Lane i gets the sum of `term(i, column)` over the columns.
  template <int kRows, typename Term>
  static INLINE Lanes<T> row_sums(Term term) {
    Lanes<T> parts[kRows] = {};
    each([&](Column column) {
      UNROLL for (int i = 0; i < kRows; ++i) parts[i][column.lane] += term(i, column);
    });
    return totals(parts);
  }

  // The least key at which the weights of the keys up to it add up to `wanted`, or else the
  // greatest; infinity if there is no finite key. No key is negative, so they sort as their bits
  // do. Each round halves the bits' range, and moves one end to a key.
  template <typename Key, typename Weight>
  static INLINE T quantile(Key key, Weight weight, T wanted) {
    const T never = infinity<T>();
    T low = -largest(-never, [&](Column column) { return -key(column); });
    T high = largest(T{0}, [&](Column column) { return key(column) < never ? key(column) : 0; });
    ROLLED for (int round = 0; round < 64 && low < high; ++round) {
      const T middle = from_bits((bits_of(low) + bits_of(high)) / 2);
      const bool enough =
          sum([&](Column column) { return key(column) <= middle ? weight(column) : 0; }) >= wanted;
      // The greatest key up to the middle, or minus the least one past it.
      const T nearest = largest(-never, [&](Column column) {
        const T own = key(column);
        return (own <= middle) != enough ? -never : enough ? own : -own;
      });
      low = enough ? low : -nearest;
      high = enough ? nearest : high;
    }
    return low;
  }
};

}  // namespace zonojax

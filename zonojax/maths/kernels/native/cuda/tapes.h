// A tape on a warp. All lanes work out the same forms, and share out the slopes and generators.
#pragma once

#include "batch.h"
#include "enclosure.h"
#include "sets.h"

namespace zonojax {

// What enclosure.h needs of a GPU. A lane has every 32nd column of both matrices to itself.
template <typename T, typename Set, int kSymbols>
class Atoms {
 public:
  using Columns = Wide<T, kWarp * kWarp, Set::columns>;
  using Symbols = Wide<T, kWarp * kWarp, kSymbols>;

  struct Memory {
    T G[Set::rows][Set::columns], slopes[1 + kSymbols + kSpareRows][kSymbols];
    Form<T> forms[1 + kSymbols];
  };

  INLINE Atoms(Set set, Memory& memory) : memory_(memory) {
    Lanes<T> parts[Set::rows] = {};
    Columns::each([&](Column at) {
      T entries[Set::rows];
      set.column(at.index(), entries);
      UNROLL for (int i = 0; i < Set::rows; ++i) {
        memory.G[i][at.index()] = entries[i];
        parts[i][at.lane] += absolute(entries[i]);
      }
    });
    radii_ = totals(parts);
  }

  INLINE T radius(int state) const { return of_lane(radii_, state); }
  INLINE Form<T> get(int atom) const { return memory_.forms[atom]; }

  INLINE void put(int atom, const Form<T>& form) {
    each_index(1, [&](int, int) { memory_.forms[atom] = form; });
  }

  INLINE void set_own_slope(int atom, T slope) {
    each_lane([&](int lane) {
      if (lane == (atom - 1) % kWarp) memory_.slopes[atom][atom - 1] = slope;
    });
  }

  INLINE void write(int row, T* to) const {
    Symbols::each([&](Column at) { to[at.index()] = memory_.slopes[row][at.index()]; });
  }

  INLINE void clear(int row) {
    Symbols::each([&](Column at) { memory_.slopes[row][at.index()] = 0; });
  }

  INLINE void add(int row, T weight, int other) {
    Symbols::each([&](Column at) {
      T& own = memory_.slopes[row][at.index()];
      own = multiply_add(weight, memory_.slopes[other][at.index()], own);
    });
  }

  // How far a row's slopes move a form: through the generators, and by the symbols within ±1.
  INLINE T spread(int row) const {
    const T* slopes = memory_.slopes[row];
    const Lanes<T> by_state = lanes_from(slopes, Set::rows);
    const unsigned sloped = lanes_where([&](int lane) { return by_state[lane] != 0; });
    const bool has_several = (sloped & (sloped - 1)) != 0;
    Lanes<T> part = lanes_of(
        [&](int lane) { return has_several ? T{0} : absolute(by_state[lane]) * radii_[lane]; });
    Symbols::each([&](Column at) {
      if (at.index() >= Set::rows) part[at.lane] += absolute(slopes[at.index()]);
    });
    if (has_several) add_through_generators(by_state, sloped, part);
    return total(part);
  }

 private:
  INLINE void add_through_generators(Lanes<T> by_state, unsigned sloped, Lanes<T>& part) const {
    Columns::each_slot([&](int slot) {
      Lanes<T> moved{};
      ROLLED for (unsigned left = sloped; left != 0; left &= left - 1) {
        const int state = first_lane(left);
        const T slope = of_lane(by_state, state);
        Columns::each_in_slot(slot, [&](Column at) {
          moved[at.lane] = multiply_add(slope, memory_.G[state][at.index()], moved[at.lane]);
        });
      }
      each_lane([&](int lane) { part[lane] += absolute(moved[lane]); });
    });
  }

  Memory& memory_;
  Lanes<T> radii_;
};

template <typename T, typename Size>
struct EnclosureKernel : WithoutMemory {
  enum { kMatrix, kBlock, kExtra, kCenter, kOthers, kDomain, kProgram };
  using Set = Factors<T, Size::rows, Size::n, Size::q, Size::k>;
  using Own = Atoms<T, Set, Size::symbols>;
  using Large = typename Own::Memory;

  template <typename Call>
  static INLINE void run(const Call& call, Nothing&, Large& memory) {
    Own atoms({call.in[kMatrix], call.in[kBlock], call.in[kExtra]}, memory);
    Pass<T, Own> pass(call.in[kProgram], atoms, Size::rows, Set::columns, Size::others);
    pass.begin(call.in[kCenter], {call.in[kOthers], 2, Size::others},
               {call.in[kDomain], Size::ends, Size::rows});
    pass.operate(Size::lenient);
    ROLLED for (int i = 0; i < Size::outputs; ++i) {
      const Form<T> form = pass.output(call.out[0] + i * Size::symbols);
      each_index(1, [&](int, int) { write_numbers(form, {call.out[1], 4, Size::outputs}, i); });
    }
  }
};

// Each lane takes every 32nd point.
template <typename T, typename Size>
struct AtPointsKernel : WithoutMemory {
  enum { kPoints, kProgram };
  struct Large {
    T atoms[Size::count < kWarp ? Size::count : kWarp][1 + Size::symbols];
  };

  template <typename Call>
  static INLINE void run(const Call& call, Nothing&, Large& memory) {
    each_index(Size::count, [&](int j, int lane) {
      evaluate<T>(call.in[kProgram], {call.in[kPoints], Size::inputs, Size::count}, j,
                  Size::lenient, memory.atoms[lane], {call.out[0], Size::outputs, Size::count});
    });
  }
};

}  // namespace zonojax

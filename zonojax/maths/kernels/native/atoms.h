// The forms of a tape's atoms over one set, and their slopes: what enclosure.h needs of the CPU.
#pragma once

#include "enclosure.h"
#include "sets.h"

namespace zonojax {

// Atom i + 1 has symbol i as its own. The first symbols are the states' deviations.
template <typename T>
class Atoms {
 public:
  void over(Factors<T> set, Index symbols) {
    if (set.block.rows == 0) plain_.assign(set.extra, used_columns(set.extra));
    G_ = set.block.rows == 0 ? &plain_ : &image_.form(set);
    slopes_.resize(1 + symbols + kSpareRows, symbols);
    forms_.resize(1 + symbols), radii_.resize(G_->rows), sloped_.resize(G_->rows + 1);
    for (Index i = 0; i < G_->rows; ++i) radii_[i] = absolute_sum((*G_)[i], G_->stride);
    is_bounded_.resize(1, symbols);
    for (Index j = 0; j < symbols; ++j) is_bounded_[0][j] = j >= G_->rows;
  }

  T radius(Index state) const { return radii_[state]; }
  const Form<T>& get(Index atom) const { return forms_[atom]; }
  void put(Index atom, const Form<T>& form) { forms_[atom] = form; }
  void set_own_slope(Index atom, T slope) { slopes_[atom][atom - 1] = slope; }
  void write(Index row, T* to) const { copy_row(slopes_[row], slopes_.columns, to); }

  void clear(Index row) {
    T* to = slopes_[row];
    for (Index j = 0, end = slopes_.stride; j < end; j += 2 * kLanes<T>) {
      store(to + j, Pack<T>{}), store(to + j + kLanes<T>, Pack<T>{});
    }
  }

  // An atom has no slope by a later one.
  void add(Index row, T weight, Index other) {
    T *to = slopes_[row], *from = slopes_[other];
    for (Index j = 0, end = std::min(other, slopes_.columns); j < end; j += kLanes<T>) {
      store(to + j, load(to + j) + weight * load(from + j));
    }
  }

  // How far a row's slopes move a form: through the generators, and by the symbols within ±1.
  T spread(Index row) {
    const T *slopes = slopes_[row], *is_bounded = is_bounded_[0];
    const T by_symbols = sum_packs<T>(
        slopes_.stride, [&](Index j) { return absolute(load(slopes + j)) * load(is_bounded + j); });
    Index count = 0;
    for (Index i = 0; i < G_->rows; ++i) {
      sloped_[count] = {slopes[i], radii_[i], (*G_)[i]};
      count += slopes[i] != 0;
    }
    if (count == 0) return by_symbols;
    if (count == 1) return by_symbols + absolute(sloped_[0].slope) * sloped_[0].radius;
    return by_symbols + through_generators(count);
  }

 private:
  struct State {
    T slope, radius;
    const T* generators;
  };

  T through_generators(Index count) const {
    Pack<T> even{}, odd{};
    for (Index j = 0; j < G_->stride; j += 2 * kLanes<T>) {
      Pack<T> first{}, second{};
      for (Index k = 0; k < count; ++k) {
        first += sloped_[k].slope * load(sloped_[k].generators + j);
        second += sloped_[k].slope * load(sloped_[k].generators + j + kLanes<T>);
      }
      even += absolute(first), odd += absolute(second);
    }
    return total<T>(even + odd);
  }

  Image<T> image_;
  Rows<T> plain_, slopes_, is_bounded_;
  const Rows<T>* G_ = nullptr;
  std::vector<Form<T>> forms_;
  std::vector<T> radii_;
  // The states by which the row in hand has a slope.
  std::vector<State> sloped_;
};

}  // namespace zonojax

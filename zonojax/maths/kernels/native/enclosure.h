// Affine arithmetic along a tape. Soundness rests on this file and on chords.h. The twins, in
// affine/enclosure.py and combinations.py, have the reasons for each formula.
#pragma once

#include "chords.h"

namespace zonojax {

// The slopes of an operation's operands, and of a combination of two of them.
constexpr Index kSpareRows = kMostOperands + 1;

// As the kernel's second result has them.
template <typename T>
void write_numbers(const Form<T>& form, Matrix<T> numbers, Index output) {
  numbers[0][output] = form.center, numbers[1][output] = form.error;
  numbers[2][output] = form.range.low, numbers[3][output] = form.range.high;
}

// One pass along a program. `Atoms` keeps each atom's form, and a row of slopes for each atom and
// for each of `kSpareRows` more. The atoms are the number 1, the inputs, and the operations.
template <typename T, typename Atoms>
class Pass {
 public:
  // The set has `states` rows, and `columns` generators with those that are zero.
  Pass(const T* words, Atoms& atoms, Index states, Index columns, Index others)
      : program_(words), atoms_(atoms), states_(states), first_(1 + states + others) {
    spare_ = first_ + program_.operations;
    columns_ = static_cast<T>(columns);
  }

  // `others` has a row of centres and one of radii. `domain` has the two ends, or no rows.
  void begin(const T* center, Matrix<const T> others, Matrix<const T> domain) {
    T deviations = 0, all = 0;
    for (Index i = 0; i < states_; ++i) deviations += atoms_.radius(i), all += center[i];
    for (Index i = 0; i < others.columns; ++i) all += others[0][i] + others[1][i];
    // An input that is not finite loses every form.
    tiny_ = kTiny<T> * (T{0x1p20} + 4 * program_.most_terms * deviations) + 0 * all;
    atoms_.clear(0);
    atoms_.put(0, {1, 0, {1 - kEps, 1 + kEps}, 1 + kEps, false});
    for (Index i = 0; i < states_; ++i) {
      Form<T> form = input(center[i], atoms_.radius(i));
      if (domain.rows > 0) {
        const T low = domain[0][i] - 2 * kEps * absolute(domain[0][i]);
        const T high = domain[1][i] + 2 * kEps * absolute(domain[1][i]);
        form.range = {lower(higher(form.range.low, low), high),
                      lower(higher(form.range.high, low), high)};
      }
      put_input(1 + i, form, 1);
    }
    for (Index i = 0; i < others.columns; ++i) {
      put_input(1 + states_ + i, input(others[0][i], others[1][i]), others[1][i]);
    }
  }

  void operate(bool lenient) {
    for (Index atom = first_; atom < spare_; ++atom) {
      const Operation<T> operation = program_.operation();
      Form<T> x[kMostOperands] = {};
      for (Index i = 0; i < kMostOperands; ++i) {
        if (i < operation.operands) x[i] = sum(spare_ + i);
      }
      put_operation(atom, no_wider_than_its_range(line(operation, x, lenient)), x,
                    operation.operands);
    }
  }

  // The next output, with NaN if it is lost. Its slopes go to `slopes`.
  Form<T> output(T* slopes) {
    Form<T> form = sum(spare_);
    atoms_.write(spare_, slopes);
    if (form.lost) form.error = form.range.low = form.range.high = not_a_number<T>();
    return form;
  }

 private:
  static constexpr T kEps = kEpsilon<T>;

  Form<T> input(T center, T radius) const {
    const T reach = radius * (1 + (columns_ + 4) * kEps) + kEps * absolute(center);
    const Range<T> range{center - reach - tiny_, center + reach + tiny_};
    return {center, tiny_, range, absolute(center) + reach + tiny_, false};
  }

  void put_input(Index atom, const Form<T>& form, T slope) {
    atoms_.put(atom, form);
    atoms_.clear(atom);
    atoms_.set_own_slope(atom, slope);
  }

  // Zeros stand in for what is lost, so that it spoils only the sums that it enters.
  Form<T> blank(Index row) {
    atoms_.clear(row);
    return {0, 0, {0, 0}, 0, true};
  }

  // How far a form with the slopes of this row reaches from its centre.
  T width(Index row, T error, T size) {
    const T spread = atoms_.spread(row) * (1 + (columns_ + program_.most_atoms + 8) * kEps);
    return spread + error + static_cast<T>(states_ + 9) * kEps * size;
  }

  // The same for a times one operand plus b times the next.
  T width(Index operand, T a, T b, T error, T size) {
    const Index row = spare_ + kMostOperands;
    atoms_.clear(row);
    atoms_.add(row, a, spare_ + operand);
    atoms_.add(row, b, spare_ + operand + 1);
    return width(row, error, size);
  }

  // The program's next linear combination of the atoms, with its slopes in this row.
  Form<T> sum(Index row) {
    const T rounding = program_.most_terms * kEps;
    T center = 0, error = 0, low = 0, high = 0, size = 0, doubt = 0;
    bool lost = false;
    atoms_.clear(row);
    for (Index left = program_.count(); left > 0; --left) {
      const Term<T> term = program_.term();
      const Form<T> atom = atoms_.get(term.atom);
      const T bottom = atom.range.low - rounding * absolute(atom.range.low);
      const T top = atom.range.high + rounding * absolute(atom.range.high);
      center += term.weight * atom.center;
      error += absolute(term.weight) * atom.error;
      low += term.weight * (term.weight > 0 ? bottom : top);
      high += term.weight * (term.weight > 0 ? top : bottom);
      size += absolute(term.weight) * atom.size;
      doubt += term.doubt * atom.size;
      lost |= atom.lost;
      if (term.atom > 0) atoms_.add(row, term.weight, term.atom);
    }
    doubt = 2 * doubt + tiny_ * (1 + size);
    error += doubt + rounding * size;
    size = size * (1 + rounding) + doubt;
    const T reach = width(row, error, size);
    low = higher(low - doubt, center - reach);
    high = higher(low, lower(high + doubt, center + reach));
    if (!is_finite(4 * size + reach + low + high)) return blank(row);
    return {center, error, {low, high}, size, lost};
  }

  Line<T> line(const Operation<T>& operation, const Form<T>* x, bool lenient) {
    switch (operation.kind) {
      case Kind::kProduct:
        return product(x[0], x[1]);
      case Kind::kMax:
        return maximum(x[0], x[1]);
      case Kind::kAtan2:
        return angle(x[0], x[1]);
      case Kind::kChoose:
        return choice(x[0], x[1], x[2]);
      default:
        return curve_line(operation, x[0], x[1], lenient);
    }
  }

  // With s and t the deviations scaled to [-1, 1], 4 s t = (s + t)² - (s - t)².
  Line<T> product(const Form<T>& x, const Form<T>& y) {
    const Range<T> s = x.range, t = y.range;
    const T s_radius = s.half() + 2 * kEps * s.reach(), t_radius = t.half() + 2 * kEps * t.reach();
    T up = s_radius * t_radius, down = up;
    if (s_radius > kNarrowest<T> && t_radius > kNarrowest<T>) {
      const T a = 1 / s_radius, b = 1 / t_radius, error = a * x.error + b * y.error;
      const T size = a * (x.size + s.reach()) + b * (y.size + t.reach());
      const T s_center = a * (x.center - s.middle()), t_center = b * (y.center - t.middle());
      const T together = absolute(s_center + t_center) + width(0, a, b, error, size);
      const T apart = absolute(s_center - t_center) + width(0, a, -b, error, size);
      up *= squared(lower(together / 2, T{1}));
      down *= squared(lower(apart / 2, T{1}));
    }
    const Range<T> one_corner{s.low * t.low, s.low * t.low};
    return {{t.middle(), s.middle()},
            (up - down) / 2 - s.middle() * t.middle(),
            (up + down) / 2,
            one_corner.with(s.low * t.high).with(s.high * t.low).with(s.high * t.high),
            2 * s.reach() * t.reach(),
            x.lost || y.lost};
  }

  // The first operand, plus the chord of what the second exceeds it by.
  Line<T> maximum(const Form<T>& x, const Form<T>& y) {
    const T center = y.center - x.center;
    const T reach = width(0, -1, 1, x.error + y.error, x.size + y.size);
    const T behind = positive_part(lower(reach - center, x.range.high - y.range.low));
    const T ahead = positive_part(lower(reach + center, y.range.high - x.range.low));
    const T share = divided(ahead, ahead + behind);
    const T gap = higher(share * behind, (1 - share) * ahead);
    const Range<T> range{higher(x.range.low, y.range.low), higher(x.range.high, y.range.high)};
    return {{1 - share, share}, gap / 2, gap / 2, range, gap, x.lost || y.lost};
  }

  // The branch that the test settles, or else the middle of both.
  Line<T> choice(const Form<T>& test, const Form<T>& no, const Form<T>& yes) {
    const bool takes_no = test.range.low <= 0 || test.lost;
    const bool takes_yes = test.range.high > 0 || test.lost;
    if (!takes_yes) return {{0, 1, 0}, 0, 0, no.range, 0, no.lost};
    if (!takes_no) return {{0, 0, 1}, 0, 0, yes.range, 0, yes.lost};
    const T reach = width(1, -1, 1, no.error + yes.error, no.size + yes.size);
    const T gap = absolute(yes.center - no.center) + reach;
    const Range<T> range = no.range.with(yes.range.low).with(yes.range.high);
    return {{0, T{0.5}, T{0.5}}, 0, gap / 2, range, gap, no.lost || yes.lost};
  }

  // atan2 by its tangent plane. Its curvature is 1 / r², and it jumps on the negative axis.
  static Line<T> angle(const Form<T>& y, const Form<T>& x) {
    Line<T> found{{}, 0, 2 * kPi<T>, {-kPi<T>, kPi<T>}, kPi<T>, x.lost || y.lost};
    if (y.range.low <= 0 && y.range.high >= 0 && x.range.low <= 0) return found;
    found.range = {kPi<T>, -kPi<T>};
    for (int corner = 0; corner < 4; ++corner) {
      found.range = found.range.with(atan2(corner & 1 ? y.range.high : y.range.low,  //
                                           corner & 2 ? x.range.high : x.range.low));
    }
    // In these units no square overflows.
    const T unit = higher(y.range.reach(), x.range.reach());
    const Range<T> s{y.range.low / unit, y.range.high / unit};
    const Range<T> t{x.range.low / unit, x.range.high / unit};
    const T nearest = squared(s.nearest_zero()) + squared(t.nearest_zero());
    if (!(nearest > kEps)) return found;
    const T distance = squared(s.middle()) + squared(t.middle());
    const T bend = (squared(s.half() + 2 * kEps) + squared(t.half() + 2 * kEps)) / (2 * nearest);
    return {{t.middle() / distance / unit, -s.middle() / distance / unit},
            atan2(s.middle(), t.middle()),
            bend,
            found.range,
            kPi<T> + bend,
            found.lost};
  }

  // The line, or the box of its range where that leaves less unknown.
  static Line<T> no_wider_than_its_range(const Line<T>& own) {
    if (own.radius <= own.range.half()) return own;
    return {{}, own.range.middle(), own.range.half(), own.range, own.range.reach(), own.lost};
  }

  void put_operation(Index atom, const Line<T>& own, const Form<T>* x, Index operands) {
    T center = 0, error = 0, carried = 0;
    atoms_.clear(atom);
    for (Index i = 0; i < kMostOperands; ++i) {
      if (i >= operands) continue;
      center += own.weights[i] * x[i].center;
      error += absolute(own.weights[i]) * x[i].error;
      carried += absolute(own.weights[i]) * x[i].size;
      atoms_.add(atom, own.weights[i], spare_ + i);
    }
    atoms_.set_own_slope(atom, own.radius);
    const T rounding = kOperationError<T> * (carried + own.size) + tiny_;
    const T size = carried + absolute(own.offset) + own.radius + 2 * rounding;
    const T low = own.range.low - kOperationError<T> * absolute(own.range.low) - tiny_;
    const T high = own.range.high + kOperationError<T> * absolute(own.range.high) + tiny_;
    const Range<T> range{higher(low, -size), lower(high, size)};
    const Form<T> form{center + own.offset, error + rounding, range, size, false};
    const bool finite = is_finite(form.center + form.error + range.low + range.high + size);
    atoms_.put(atom, finite && !own.lost ? form : blank(atom));
  }

  Program<T> program_;
  Atoms& atoms_;
  Index states_, first_, spare_;
  T columns_, tiny_ = 0;
};

}  // namespace zonojax

// A tape's program, as kernels/tapes.py lays it out, and the value of each of its operations.
#pragma once

#include "basics.h"

namespace zonojax {

#ifndef ZONOJAX_WARP
using std::atan, std::atan2, std::ceil, std::cos, std::exp, std::floor, std::log, std::pow,
    std::sin, std::sqrt, std::tanh;
#endif

// In the order of `KINDS` in kernels/tapes.py. Those before the product are curves.
enum class Kind {
  kSqrt,
  kSignedSqrt,
  kReciprocal,
  kSquare,
  kAbs,
  kExp,
  kLog,
  kSin,
  kTanh,
  kAtan,
  kPower,
  kLookup,
  kProduct,
  kMax,
  kAtan2,
  kChoose,
};
constexpr int kMostOperands = 3;

template <typename T>
T not_a_number() {
  return infinity<T>() - infinity<T>();
}

// A lookup table. It has one slope more than points: the first is that before them.
template <typename T>
struct Lookup {
  Index points;
  const T *x, *y, *slopes;

  // How many points lie at or below t.
  Index piece(T t) const {
    Index low = 0, high = points;
    while (low < high) {
      const Index middle = (low + high) / 2;
      const bool passed = t >= x[middle];
      low = passed ? middle + 1 : low;
      high = passed ? high : middle;
    }
    return low;
  }

  static Index start_of(Index piece) { return piece > 0 ? piece - 1 : 0; }

  T value(T t) const {
    const Index own = piece(t);
    return y[start_of(own)] + slopes[own] * (t - x[start_of(own)]);
  }
};

template <typename T>
struct Operation {
  Kind kind;
  Index operands;
  Lookup<T> table;

  // Whether what lies below 0 is cut off.
  bool is_clipped() const { return kind == Kind::kSqrt || kind == Kind::kPower; }

  T value(T x, T y, T z = 0) const {
    switch (kind) {
      case Kind::kSqrt:
        return sqrt(x);
      case Kind::kSignedSqrt:
        return x < 0 ? -sqrt(-x) : sqrt(x);
      case Kind::kReciprocal:
        return 1 / x;
      case Kind::kSquare:
        return x * x;
      case Kind::kAbs:
        return absolute(x);
      case Kind::kExp:
        return exp(x);
      case Kind::kLog:
        return log(x);
      case Kind::kSin:
        return sin(x);
      case Kind::kTanh:
        return tanh(x);
      case Kind::kAtan:
        return atan(x);
      case Kind::kPower:
        return x > 0 ? pow(x, y) : x == 0 && y > 0 ? 0 : not_a_number<T>();
      case Kind::kLookup:
        return table.value(x);
      case Kind::kProduct:
        return x * y;
      case Kind::kMax:
        return (x >= y ? x : y) + 0 * x;
      case Kind::kAtan2:
        return atan2(x, y);
      case Kind::kChoose:
        return (x > 0 ? z : y) + 0 * x;
    }
    return not_a_number<T>();
  }
};

// One term of a linear combination. Its doubt bounds the error of its weight.
template <typename T>
struct Term {
  Index atom;
  T weight, doubt;
};

// Reads a program from its start: each operation with its operands' sums, then each output's sum.
template <typename T>
class Program {
 public:
  // What the bounds on rounding count with: the terms of a sum, and the atoms.
  T most_terms, most_atoms;
  Index operations;

  explicit Program(const T* words) : next_(words) {
    most_terms = *next_++;
    most_atoms = *next_++;
    operations = count();
  }

  // The number of terms of the next sum.
  Index count() { return static_cast<Index>(*next_++); }

  Term<T> term() { return {count(), *next_++, *next_++}; }

  Operation<T> operation() {
    Operation<T> found{static_cast<Kind>(count()), count(), {}};
    if (found.kind == Kind::kLookup) {
      const Index points = count();
      found.table = {points, next_, next_ + points, next_ + 2 * points};
      next_ += 3 * points + 1;
    }
    return found;
  }

 private:
  const T* next_;
};

// The next sum at a point. Only a weight that is not 0 passes on an atom that is not finite.
template <typename T>
T sum_at(Program<T>& program, const T* atoms) {
  T sum = 0;
  for (Index left = program.count(); left > 0; --left) {
    const Term<T> term = program.term();
    const T atom = atoms[term.atom];
    if (term.weight != 0) sum += term.weight * atom + 0 * atom;
  }
  return sum;
}

// Writes the outputs at one of the `points` to the same column of `out`. It needs room for `atoms`.
template <typename T>
void evaluate(const T* words, Matrix<const T> points, Index column, bool lenient, T* atoms,
              Matrix<T> out) {
  Program<T> program(words);
  atoms[0] = 1;
  for (Index i = 0; i < points.rows; ++i) atoms[1 + i] = points[i][column];
  for (Index atom = 1 + points.rows; atom <= points.rows + program.operations; ++atom) {
    const Operation<T> operation = program.operation();
    T x = sum_at(program, atoms);
    const T y = operation.operands > 1 ? sum_at(program, atoms) : 0;
    const T z = operation.operands > 2 ? sum_at(program, atoms) : 0;
    if (lenient && operation.is_clipped() && x < 0) x = 0;
    atoms[atom] = operation.value(x, y, z);
  }
  for (Index i = 0; i < out.rows; ++i) out[i][column] = sum_at(program, atoms);
}

}  // namespace zonojax

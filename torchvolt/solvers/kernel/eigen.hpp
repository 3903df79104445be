// The positive part of a symmetric matrix that has few positive eigenvalues.
//
// Householder reduction, then bisection and inverse iteration for those eigenvalues alone, four at a time.
// Rows are padded with zeros to whole lanes.
#pragma once

#include "dense.hpp"

class PositivePart {
 public:
  // `packed` is the lower triangle, row by row; `part` is the whole matrix.
  void compute(const double* packed, int size, double* part) {
    n = size, stride = whole_lanes(n);
    a.assign(size_t(n) * stride, 0);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= i; ++j) a[i * stride + j] = a[j * stride + i] = *packed++;
    reduce();
    bisect();
    width = whole_lanes(rank);
    vectors.resize(size_t(n) * width);
    inverse_iteration();
    for (int i = 2; i < n; ++i) reflect(&a[i * stride], i);
    assemble(part);
  }

 private:
  static int whole_lanes(int count) { return (count + 3) / 4 * 4; }

  int n, stride, rank, width;
  double scale;
  Vector a, diagonal, beside, p, next_p, values, lower, upper, count, older, newer, factors;
  Vector vectors;  // one eigenvector a column

  // Turns row i into the reflector I - h hᵀ that clears it.
  double* reflector(int i) {
    double* h = &a[i * stride];
    diagonal[i] = h[i];
    std::fill(h + i, h + stride, 0.0);
    const double length = std::copysign(std::sqrt(dot(h, h, whole_lanes(i))), h[i - 1]);
    beside[i] = -length, h[i - 1] += length;
    const double normal = std::abs(length) < 1e-140 ? 0 : 1 / std::sqrt(length * h[i - 1]);
    for (int j = 0; j < i; ++j) h[j] *= normal;
    return h;
  }

  // One pass over the matrix both applies a reflector and multiplies by the next one.
  void reduce() {
    diagonal.resize(n), beside.assign(n + 1, 0), p.assign(stride, 0), next_p.assign(stride, 0);
    if (n > 1) multiply(a.data(), n - 1, stride, reflector(n - 1), stride, p.data());
    for (int i = n - 1; i >= 2; --i) {
      const double* h = &a[i * stride];
      const int span = whole_lanes(i);
      double* w = p.data();
      std::fill(w + i, w + span, 0.0);
      axpy(-0.5 * dot(w, h, span), h, w, span);
      axpy(-h[i - 1], w, &a[(i - 1) * stride], span), axpy(-w[i - 1], h, &a[(i - 1) * stride], span);
      const double* next = reflector(i - 1);
      for (int j = 0; j < i - 1; j += 2) {
        // An odd last row is paired with a spare one.
        const bool paired = j + 1 < i - 1;
        double *row0 = &a[j * stride], *row1 = paired ? row0 + stride : spare();
        const double h0 = h[j], w0 = w[j], h1 = h[j + 1], w1 = w[j + 1];
        Lanes sum0 = {}, sum1 = {};
        for (int k = 0; k < span; k += 4) {
          const Lanes hk = TV_LANES(h + k), wk = TV_LANES(w + k), along = TV_LANES(next + k);
          const Lanes new0 = TV_LANES(row0 + k) - h0 * wk - w0 * hk, new1 = TV_LANES(row1 + k) - h1 * wk - w1 * hk;
          TV_LANES(row0 + k) = new0, TV_LANES(row1 + k) = new1;
          sum0 += new0 * along, sum1 += new1 * along;
        }
        next_p[j] = TV_SUM(sum0), next_p[j + 1] = TV_SUM(sum1);
      }
      p.swap(next_p);
    }
    // The reflector of row 1 only flips a sign, and is not applied.
    diagonal[0] = a[0], beside[1] = -beside[1];
    scale = 1e-100;
    for (int i = 0; i < n; ++i) scale = std::max(scale, std::abs(diagonal[i]) + std::abs(beside[i]) + std::abs(beside[i + 1]));
    // An exact zero beside the diagonal would let the characteristic polynomials vanish for good.
    for (int i = 0; i < n; ++i) {
      diagonal[i] /= scale, beside[i] /= scale;
      if (i && std::abs(beside[i]) < 1e-17) beside[i] = 1e-17;
    }
  }

  double* spare() { return factors.assign(stride, 0), factors.data(); }

  // How many eigenvalues lie above each point: the sign changes of the characteristic polynomials.
  void count_above(const double* at, int points) {
    count.resize(points);
    for (int k = 0; k < points; k += 8) {
      const int second = std::min(k + 4, points - 4);
      const Lanes x[2] = {TV_LANES(at + k), TV_LANES(at + second)};
      Lanes before[2] = {}, now[2] = {before[0] + 1, before[0] + 1};
      Mask changes[2] = {};
      for (int i = 0; i < n; ++i) {
        const double square = beside[i] * beside[i];
        for (int g = 0; g < 2; ++g) {
          const Lanes next = (x[g] - diagonal[i]) * now[g] - square * before[g];
          changes[g] -= ((Mask)next ^ (Mask)now[g]) < 0;
          before[g] = now[g], now[g] = next;
          if (i % 8 < 7) continue;
          const Lanes shrink = 1 / (TV_ABS(before[g]) + TV_ABS(now[g]) + 1e-300);
          before[g] *= shrink, now[g] *= shrink;
        }
      }
      for (int lane = 0; lane < 4; ++lane) count[k + lane] = changes[0][lane], count[second + lane] = changes[1][lane];
    }
  }

  void bisect() {
    const double ladder[9] = {1e-14, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 1.001};
    count_above(ladder, 8);
    rank = int(count[0]);
    const int padded = whole_lanes(rank);
    lower.assign(padded, ladder[0]), upper.assign(padded, ladder[1]), values.resize(padded);
    for (int k = 0; k < rank; ++k)
      for (int rung = 1; rung < 8; ++rung)
        if (count[rung] > k) lower[k] = ladder[rung], upper[k] = ladder[rung + 1];
    for (;;) {
      // The widest brackets come first.
      int open = 0;
      for (int k = 0; k < padded; ++k) {
        values[k] = (lower[k] + upper[k]) / 2;
        if (k < rank && upper[k] - lower[k] > 1e-11) open = k + 1;
      }
      if (!open) return;
      count_above(values.data(), whole_lanes(open));
      for (int k = 0; k < open; ++k) (count[k] > k ? lower : upper)[k] = values[k];
    }
  }

  // Two solves with T - λ, factored with row swaps. Orthogonalising separates equal eigenvalues.
  void inverse_iteration() {
    uint32_t random = 1;
    for (double& entry : vectors) random = random * 1664525u + 1013904223u, entry = int32_t(random) * 0x1p-31;
    factors.resize(size_t(5) * n * width);
    auto factor = [&](int i, int part, int k) { return &factors[(size_t(5) * i + part) * width + k]; };
    auto entry = [&](int i, int k) { return &vectors[size_t(i) * width + k]; };
    const Lanes zero = {}, tiny = zero + 1e-15;
    older.resize(width), newer.resize(width);
    for (int k = 0; k < width; ++k) older[k] = diagonal[0] - values[k], newer[k] = beside[1];
    for (int i = 0; i < n; ++i)
      for (int k = 0; k < width; k += 4) {
        const Lanes first = TV_LANES(&older[k]), second = TV_LANES(&newer[k]), below = zero + beside[i + 1];
        const Lanes middle = i + 1 < n ? diagonal[i + 1] - TV_LANES(&values[k]) : zero, after = zero + beside[std::min(i + 2, n)];
        const Mask swapped = TV_ABS(below) > TV_ABS(first);
        const Lanes pivot = swapped ? below : first, inverse = 1 / (TV_ABS(pivot) < tiny ? tiny : pivot);
        const Lanes ratio = (swapped ? first : below) * inverse, u1 = swapped ? middle : second, u2 = swapped ? after : zero;
        TV_LANES(factor(i, 0, k)) = inverse, TV_LANES(factor(i, 1, k)) = u1, TV_LANES(factor(i, 2, k)) = u2;
        TV_LANES(factor(i, 3, k)) = ratio, TV_LANES(factor(i, 4, k)) = swapped ? tiny : zero;
        TV_LANES(&older[k]) = (swapped ? second : middle) - ratio * u1;
        TV_LANES(&newer[k]) = (swapped ? zero : after) - ratio * u2;
      }
    for (int round = 0; round < 2; ++round) {
      for (int i = 0; i + 1 < n; ++i)
        for (int k = 0; k < width; k += 4) {
          const Mask swapped = TV_LANES(factor(i, 4, k)) > zero;
          const Lanes here = TV_LANES(entry(i, k)), next = TV_LANES(entry(i + 1, k)), top = swapped ? next : here;
          TV_LANES(entry(i, k)) = top, TV_LANES(entry(i + 1, k)) = (swapped ? here : next) - TV_LANES(factor(i, 3, k)) * top;
        }
      for (int i = n - 1; i >= 0; --i)
        for (int k = 0; k < width; k += 4) {
          Lanes value = TV_LANES(entry(i, k));
          if (i + 2 < n) value -= TV_LANES(factor(i, 2, k)) * TV_LANES(entry(i + 2, k));
          if (i + 1 < n) value -= TV_LANES(factor(i, 1, k)) * TV_LANES(entry(i + 1, k));
          TV_LANES(entry(i, k)) = value * TV_LANES(factor(i, 0, k));
        }
      orthonormalise();
    }
  }

  void orthonormalise() {
    auto inner = [&](int j, int k) {
      double sum = 0;
      for (int i = 0; i < n; ++i) sum += vectors[i * width + j] * vectors[i * width + k];
      return sum;
    };
    for (int k = 1; k < rank; ++k)
      for (int j = k - 1; j >= 0 && values[j] - values[k] < 1e-6; --j) {
        const double share = inner(j, k) / inner(j, j);
        for (int i = 0; i < n; ++i) vectors[i * width + k] -= share * vectors[i * width + j];
      }
    for (int k = 0; k < width; k += 4) {
      Lanes squared = {}, normal;
      for (int i = 0; i < n; ++i) squared += TV_LANES(&vectors[i * width + k]) * TV_LANES(&vectors[i * width + k]);
      for (int lane = 0; lane < 4; ++lane) normal[lane] = 1 / std::sqrt(squared[lane]);
      for (int i = 0; i < n; ++i) TV_LANES(&vectors[i * width + k]) *= normal;
    }
  }

  void reflect(const double* h, int size) {
    older.assign(width, 0);
    accumulate(vectors.data(), size, width, h, width, older.data());
    for (int k = 0; k < width; k += 4) {
      const Lanes along = TV_LANES(&older[k]);
      double* column = &vectors[k];
      for (int i = 0; i < size; ++i) TV_LANES(column + i * width) -= h[i] * along;
    }
  }

  void assemble(double* part) {
    for (int k = 0; k < rank; ++k) {
      const double root = std::sqrt(values[k] * scale);
      for (int i = 0; i < n; ++i) a[k * stride + i] = vectors[i * width + k] *= root;
    }
    for (int i = 0; i < n; ++i) {
      std::fill_n(p.data(), stride, 0.0);
      accumulate(a.data(), rank, stride, vectors.data() + i * width, whole_lanes(i + 1), p.data());
      for (int j = 0; j <= i; ++j) part[i * n + j] = part[j * n + i] = p[j];
    }
  }
};

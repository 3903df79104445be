// The positive part of a symmetric matrix that has few positive eigenvalues.
//
// Householder reduction, then bisection and inverse iteration for those eigenvalues alone.
#pragma once

#include "dense.hpp"

class PositivePart {
 public:
  // Destroys `a`. Returns the rank.
  int compute(double* a, int size, double* part) {
    n = size;
    reduce(a);
    const int rank = bisect();
    vectors.resize(size_t(rank) * n);
    for (int k = 0; k < rank; ++k) inverse_iteration(k);
    work.resize(std::max(n, rank));
    for (int i = 2; i < n; ++i) {
      multiply(vectors.data(), rank, n, a + i * n, i, work.data());
      for (int k = 0; k < rank; ++k) axpy(-work[k], a + i * n, &vectors[k * n], i);
    }
    for (int i = 0; i < n; ++i) {
      for (int k = 0; k < rank; ++k) work[k] = values[k] * vectors[k * n + i];
      std::fill_n(part + i * n, i + 1, 0.0);
      accumulate(vectors.data(), rank, n, work.data(), i + 1, part + i * n);
      for (int j = 0; j < i; ++j) part[j * n + i] = part[i * n + j];
    }
    return rank;
  }

 private:
  int n;
  double scale;
  Vector diagonal, beside, squares, values, vectors, work, lower, upper, pivot, count, u0, u1, u2, ratio;
  std::vector<char> swapped;

  // Leaves in row i the reflector I - h hᵀ that clears it. Reads the lower triangle only.
  void reduce(double* a) {
    diagonal.resize(n), beside.assign(n + 1, 0), work.resize(n);
    double* p = work.data();
    for (int i = n - 1; i >= 2; --i) {
      double* h = a + i * n;
      const double length = std::copysign(std::sqrt(dot(h, h, i)), h[i - 1]);
      diagonal[i] = h[i], beside[i] = -length;
      if (std::abs(length) < 1e-140) continue;
      h[i - 1] += length;
      const double normal = 1 / std::sqrt(length * h[i - 1]);
      for (int j = 0; j < i; ++j) h[j] *= normal;
      symmetric_product(a, h, i, p);
      axpy(-0.5 * dot(p, h, i), h, p, i);
      // Whole lanes are quicker than exact ends; what they add above the diagonal is never read.
      for (int j = 0; j < i; ++j) {
        double* row = a + j * n;
        const double hj = h[j], pj = p[j];
        int k = 0;
        for (; k <= j && k + 4 <= n; k += 4) TV_LANES(row + k) -= hj * TV_LANES(p + k) + pj * TV_LANES(h + k);
        for (; k <= j; ++k) row[k] -= hj * p[k] + pj * h[k];
      }
    }
    diagonal[0] = a[0];
    if (n > 1) diagonal[1] = a[n + 1], beside[1] = a[n];
  }

  // p = A h from the lower triangle of the leading block.
  void symmetric_product(const double* a, const double* h, int size, double* p) const {
    for (int j = 0; j < size; j += 4) {
      const int rows = std::min(4, size - j);
      const double* block = a + j * n;
      multiply(block, rows, n, h, j, p + j);
      accumulate(block, rows, n, h + j, j, p);
      for (int r = 0; r < rows; ++r) {
        p[j + r] += block[r * n + j + r] * h[j + r];
        for (int c = 0; c < r; ++c) p[j + r] += block[r * n + j + c] * h[j + c], p[j + c] += block[r * n + j + c] * h[j + r];
      }
    }
  }

  // How many eigenvalues lie above each of `points` values: Sturm's count.
  void count_above(const double* at, int points) {
    pivot.assign(points, 1), count.assign(points, 0);
    const Lanes zero = {}, one = zero + 1, tiny = zero + 1e-100;
    for (int i = 0; i < n; ++i)
      for (int k = 0; k < points; k += 4) {
        Lanes next = TV_LANES(at + k) - diagonal[i] - squares[i] / TV_LANES(&pivot[k]);
        TV_LANES(&count[k]) += next < zero ? one : zero;
        TV_LANES(&pivot[k]) = next == zero ? tiny : next;
      }
  }

  int bisect() {
    squares.resize(n), scale = 1e-100;
    for (int i = 0; i < n; ++i) {
      squares[i] = beside[i] * beside[i];
      scale = std::max(scale, std::abs(diagonal[i]) + std::abs(beside[i]) + std::abs(beside[i + 1]));
    }
    const double floor = 1e-14 * scale, ladder[4] = {floor, 1e-5 * scale, 1e-4 * scale, 1e-3 * scale};
    count_above(ladder, 4);
    const int rank = int(count[0]), padded = (rank + 3) / 4 * 4;
    lower.assign(padded, floor), upper.assign(padded, ladder[1]), values.resize(padded);
    double widest = 0;
    for (int k = 0; k < rank; ++k) {
      for (int rung = 1; rung < 4; ++rung)
        if (count[rung] > k) lower[k] = ladder[rung], upper[k] = rung < 3 ? ladder[rung + 1] : scale;
      widest = std::max(widest, upper[k] - lower[k]);
    }
    for (;; widest /= 2) {
      for (int k = 0; k < padded; ++k) values[k] = (lower[k] + upper[k]) / 2;
      if (!(widest > 1e-13 * scale)) return rank;
      count_above(values.data(), padded);
      for (int k = 0; k < rank; ++k) (count[k] > k ? lower : upper)[k] = values[k];
    }
  }

  // Two solves with T - λ, factored with row swaps; orthogonalising separates equal eigenvalues.
  void inverse_iteration(int k) {
    u0.resize(n), u1.resize(n), u2.resize(n), ratio.resize(n), swapped.resize(n), work.resize(n + 2);
    auto inverse = [&](double value) { return 1 / (std::abs(value) < 1e-15 * scale ? 1e-15 * scale : value); };
    double first = diagonal[0] - values[k], second = beside[1];
    for (int i = 0; i + 1 < n; ++i) {
      const double below = beside[i + 1], middle = diagonal[i + 1] - values[k], after = beside[i + 2];
      if ((swapped[i] = std::abs(below) > std::abs(first))) {
        u0[i] = inverse(below), u1[i] = middle, u2[i] = after, ratio[i] = first * u0[i];
        first = second - ratio[i] * middle, second = -ratio[i] * after;
      } else {
        u0[i] = inverse(first), u1[i] = second, u2[i] = 0, ratio[i] = below * u0[i];
        first = middle - ratio[i] * second, second = after;
      }
    }
    u0[n - 1] = inverse(first), u1[n - 1] = u2[n - 1] = 0;
    double* z = work.data();
    uint32_t random = 2654435761u * (k + 1);
    for (int i = 0; i < n; ++i) random = random * 1664525u + 1013904223u, z[i] = random / 4294967296.0 - 0.5;
    z[n] = z[n + 1] = 0;
    for (int round = 0; round < 2; ++round) {
      for (int i = 0; i + 1 < n; ++i) {
        if (swapped[i]) std::swap(z[i], z[i + 1]);
        z[i + 1] -= ratio[i] * z[i];
      }
      for (int i = n - 1; i >= 0; --i) z[i] = (z[i] - u2[i] * z[i + 2] - u1[i] * z[i + 1]) * u0[i];
      for (int j = k - 1; j >= 0 && values[j] - values[k] < 1e-5 * scale; --j)
        axpy(-dot(&vectors[j * n], z, n), &vectors[j * n], z, n);
      const double normal = 1 / std::sqrt(dot(z, z, n));
      for (int i = 0; i < n; ++i) z[i] *= normal;
    }
    std::copy_n(z, n, &vectors[k * n]);
  }
};

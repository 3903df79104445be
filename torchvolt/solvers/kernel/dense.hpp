// Small dense linear algebra. Matrices are row-major.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

using Vector = std::vector<double>;
constexpr double kInf = std::numeric_limits<double>::infinity();

// As in problems.py.
enum Status : int64_t { kSolved = 0, kEmpty = 1, kFailed = 2 };

// A contiguous tensor whose batch stride is 0 where all members share it.
struct Batched {
  const double* data;
  int64_t stride;
  const double* operator[](int64_t member) const { return data + member * stride; }
};

// Four lanes, whatever the target: the order of every sum is fixed by the source and not by alignment.
typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t Mask __attribute__((vector_size(32), aligned(8), may_alias));
#define TV_ABS(lanes) ((Lanes)((Mask)(lanes) & INT64_MAX))
#define TV_LANES(pointer) (*(Lanes*)(pointer))
#define TV_SUM(lanes) (((lanes)[0] + (lanes)[2]) + ((lanes)[1] + (lanes)[3]))

// The last four entries of x, less those that whole lanes have covered. Quicker than a scalar tail.
constexpr int64_t kTailMask[8] = {0, 0, 0, 0, -1, -1, -1, -1};
#define TV_TAIL(x, n) ((Lanes)((Mask)TV_LANES((x) + (n) - 4) & *(const Mask*)(kTailMask + (n) % 4)))

inline double dot(const double* a, const double* b, int n) {
  Lanes even = {}, odd = {};
  int i = 0;
  for (; i + 8 <= n; i += 8) {
    even += TV_LANES(a + i) * TV_LANES(b + i);
    odd += TV_LANES(a + i + 4) * TV_LANES(b + i + 4);
  }
  if (i + 4 <= n) even += TV_LANES(a + i) * TV_LANES(b + i), i += 4;
  if (i < n && i) odd += TV_LANES(a + n - 4) * TV_TAIL(b, n), i = n;
  even += odd;
  double total = TV_SUM(even);
  for (; i < n; ++i) total += a[i] * b[i];
  return total;
}

inline double squared_distance(const double* a, const double* b, int n) {
  Lanes sum = {};
  int i = 0;
  for (; i + 4 <= n; i += 4) sum += (TV_LANES(a + i) - TV_LANES(b + i)) * (TV_LANES(a + i) - TV_LANES(b + i));
  double total = TV_SUM(sum);
  for (; i < n; ++i) total += (a[i] - b[i]) * (a[i] - b[i]);
  return total;
}

// y += scale x
inline void axpy(double scale, const double* x, double* y, int n) {
  int i = 0;
  for (; i + 4 <= n; i += 4) TV_LANES(y + i) += scale * TV_LANES(x + i);
  for (; i < n; ++i) y[i] += scale * x[i];
}

// y = A x, four rows at a time so that the sums overlap.
inline void multiply(const double* a, int rows, int stride, const double* x, int n, double* y) {
  int r = 0;
  for (; r + 4 <= rows; r += 4) {
    const double* row = a + int64_t(r) * stride;
    Lanes sum[4] = {};
    int i = 0;
    for (; i + 4 <= n; i += 4)
      for (int k = 0; k < 4; ++k) sum[k] += TV_LANES(row + k * stride + i) * TV_LANES(x + i);
    if (i < n && i) {
      const Lanes tail = TV_TAIL(x, n);
      for (int k = 0; k < 4; ++k) sum[k] += TV_LANES(row + k * stride + n - 4) * tail;
      i = n;
    }
    double total[4];
    for (int k = 0; k < 4; ++k) total[k] = TV_SUM(sum[k]);
    for (; i < n; ++i)
      for (int k = 0; k < 4; ++k) total[k] += row[k * stride + i] * x[i];
    for (int k = 0; k < 4; ++k) y[r + k] = total[k];
  }
  for (; r < rows; ++r) y[r] = dot(a + int64_t(r) * stride, x, n);
}

inline void add_four(const double* const row[4], const double* weight, int n, double* y) {
  const double *a0 = row[0], *a1 = row[1], *a2 = row[2], *a3 = row[3];
  const double w0 = weight[0], w1 = weight[1], w2 = weight[2], w3 = weight[3];
  int i = 0;
  for (; i + 4 <= n; i += 4)
    TV_LANES(y + i) += (w0 * TV_LANES(a0 + i) + w1 * TV_LANES(a1 + i)) + (w2 * TV_LANES(a2 + i) + w3 * TV_LANES(a3 + i));
  for (; i < n; ++i) y[i] += (w0 * a0[i] + w1 * a1[i]) + (w2 * a2[i] + w3 * a3[i]);
}

// y += Σ weight[r] A[r]
inline void accumulate(const double* a, int rows, int stride, const double* weight, int n, double* y) {
  int r = 0;
  for (; r + 4 <= rows; r += 4) {
    const double* first = a + int64_t(r) * stride;
    const double* const row[4] = {first, first + stride, first + 2 * stride, first + 3 * stride};
    add_four(row, weight + r, n, y);
  }
  for (; r < rows; ++r) axpy(weight[r], a + int64_t(r) * stride, y, n);
}

// A = L Lᵀ for a matrix that gains and loses rows and columns, each in O(size²).
class Cholesky {
 public:
  int size() const { return size_; }
  void clear() { size_ = 0; }

  // `column` holds the new entries against the present rows. The pivot is kept at `least` or above.
  void append(const double* column, double diagonal, double least) {
    if (size_ == stride_) grow();
    double* row = at(size_);
    std::copy_n(column, size_, row);
    forward(row);
    row[size_] = std::sqrt(std::max(diagonal - dot(row, row, size_), least));
    inverse_[size_] = 1 / row[size_];
    ++size_;
  }

  // Givens rotations restore the triangle, applied a row at a time.
  void remove(int k) {
    for (int i = k; i < size_ - 1; ++i) {
      const double* from = at(i + 1);
      double* to = at(i);
      std::copy_n(from, k, to);
      double carried = from[k];
      for (int j = k; j < i; ++j) {
        to[j] = cosine_[j] * carried + sine_[j] * from[j + 1];
        carried = cosine_[j] * from[j + 1] - sine_[j] * carried;
      }
      to[i] = std::sqrt(carried * carried + from[i + 1] * from[i + 1]);
      inverse_[i] = 1 / to[i];
      cosine_[i] = carried * inverse_[i], sine_[i] = from[i + 1] * inverse_[i];
    }
    --size_;
  }

  // x ← L⁻¹ x
  void forward(double* x) const {
    for (int i = 0; i < size_; i += 4) {
      const int rows = std::min(4, size_ - i);
      double known[4];
      multiply(at(i), rows, stride_, x, i, known);
      for (int k = 0; k < rows; ++k) {
        double value = x[i + k] - known[k];
        for (int j = 0; j < k; ++j) value -= at(i + k)[i + j] * x[i + j];
        x[i + k] = value * inverse_[i + k];
      }
    }
  }

  // x ← L⁻ᵀ x
  void backward(double* x) const {
    for (int end = size_; end > 0;) {
      const int i = (end - 1) / 4 * 4;
      double weight[4];
      for (int k = end - 1; k >= i; --k) {
        x[k] *= inverse_[k];
        weight[k - i] = -x[k];
        for (int j = i; j < k; ++j) x[j] -= at(k)[j] * x[k];
      }
      accumulate(at(i), end - i, stride_, weight, i, x);
      end = i;
    }
  }

  void solve(double* x) const { forward(x), backward(x); }

 private:
  double* at(int row) { return &factor_[size_t(row) * stride_]; }
  const double* at(int row) const { return &factor_[size_t(row) * stride_]; }

  void grow() {
    const int stride = stride_ + stride_ / 2 + 36;
    Vector wider(size_t(stride) * stride);
    for (int i = 0; i < size_; ++i) std::copy_n(at(i), i + 1, &wider[size_t(i) * stride]);
    factor_.swap(wider), stride_ = stride;
    inverse_.resize(stride), cosine_.resize(stride), sine_.resize(stride);
  }

  int size_ = 0, stride_ = 0;
  Vector factor_, inverse_, cosine_, sine_;
};

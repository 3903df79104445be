// Anderson acceleration of a fixed-point iteration z ← g(z).
#pragma once

#include "dense.hpp"

class Anderson {
 public:
  void restart(int dimension) {
    size = dimension, stored = 0, started = false;
    d_residual.resize(size_t(kDepth) * size), d_image.resize(size_t(kDepth) * size);
  }

  // Overwrites `image`, which holds g(z), with the next z. `residual` is g(z) - z.
  void extrapolate(Vector& image, const Vector& residual) {
    if (!started) return last_image = image, last_residual = residual, void(started = true);
    const int slot = stored++ % kDepth, used = std::min(stored, kDepth);
    double *df = &d_residual[size_t(slot) * size], *dg = &d_image[size_t(slot) * size];
    for (int i = 0; i < size; ++i) df[i] = residual[i] - last_residual[i], dg[i] = image[i] - last_image[i];
    last_image = image, last_residual = residual;
    multiply(d_residual.data(), used, size, df, size, gram[slot]);
    for (int k = 0; k < used; ++k) gram[k][slot] = gram[slot][k];
    double weight[kDepth];
    multiply(d_residual.data(), used, size, residual.data(), size, weight);
    // Damping by the residual keeps a flat stretch from throwing z far away.
    const double damping = 1e-10 * dot(residual.data(), residual.data(), size) + 1e-300;
    factor.clear();
    for (int k = 0; k < used; ++k) factor.append(gram[k], gram[k][k] * (1 + 1e-10) + damping, damping);
    factor.solve(weight);
    for (int k = 0; k < used; ++k) weight[k] = -weight[k];
    accumulate(d_image.data(), used, size, weight, size, image.data());
  }

 private:
  static constexpr int kDepth = 8;

  int size, stored;
  bool started;
  double gram[kDepth][kDepth];
  Vector d_residual, d_image, last_image, last_residual;
  Cholesky factor;
};

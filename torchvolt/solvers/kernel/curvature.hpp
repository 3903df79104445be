// Π's Hessian, kept from step to step.
#pragma once

#include "dense.hpp"

// Notices when an input changes, by 256 bits of hash: a copy per member would crowd the batch out of the cache.
struct Watched {
  uint64_t kept[4] = {};

  bool changed(const double* now, size_t size) {
    uint64_t hash[4] = {size, 1, 2, 3};
    auto mix = [&](int lane, size_t i) {
      uint64_t bits;
      std::memcpy(&bits, now + i, sizeof bits);
      bits = (hash[lane] ^ bits) * 0x9e3779b97f4a7c15u;
      hash[lane] = bits ^ bits >> 29;
    };
    size_t i = 0;
    for (; i + 4 <= size; i += 4) mix(0, i), mix(1, i + 1), mix(2, i + 2), mix(3, i + 3);
    for (; i < size; ++i) mix(0, i);
    if (std::equal(hash, hash + 4, kept)) return false;
    return std::copy_n(hash, 4, kept), true;
  }
};

// 2(X Pv X + Pu). Rebuilt when X or the set of readings changes; discard it when a weight does.
struct Curvature {
  Watched model;
  Vector hessian;
  std::vector<char> read;

  void refresh(const double* x, const double* p_v, const double* p_u, const std::vector<char>& now_read, Vector& pull) {
    const int n = int(now_read.size());
    const size_t size = size_t(n) * n;
    if (!model.changed(x, size) && read == now_read) return;
    read = now_read;
    pull.assign(size, 0), hessian.resize(size);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j)
        if (p_v[i * n + j] != 0 && read[i] && read[j]) axpy(2 * p_v[i * n + j], x + j * n, &pull[i * n], n);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < i; ++j) std::swap(pull[i * n + j], pull[j * n + i]);
    for (int i = 0; i < n; ++i) {
      multiply(pull.data(), i + 1, n, x + i * n, n, &hessian[i * n]);
      for (int j = 0; j <= i; ++j) hessian[j * n + i] = hessian[i * n + j] += 2 * p_u[i * n + j];
    }
  }
};

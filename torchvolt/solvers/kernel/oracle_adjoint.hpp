// Π's backward pass. native/oracle_kkt.py states the conditions, and oracle_gradient.py is the torch version.
#pragma once

#include "oracle.hpp"

// Per member and in the order of the torch version; null where a gradient is not wanted.
struct OracleGradients {
  const double *on_u, *on_slack;
  double *x_hat, *v, *q, *eta, *v_nom, *v_min, *v_max, *q_min, *q_max, *p_v, *p_u, *rho, *beta;
};

// Gaussian elimination with row swaps, on [A | b]. Leaves the solution in the last column.
inline void eliminate(Vector& system, int size) {
  const int stride = size + 1;
  for (int k = 0; k < size; ++k) {
    int pivot = k;
    for (int i = k; i < size; ++i)
      if (std::abs(system[i * stride + k]) > std::abs(system[pivot * stride + k])) pivot = i;
    double* row = &system[k * stride];
    if (pivot != k) std::swap_ranges(row, row + stride, &system[pivot * stride]);
    for (int i = k + 1; i < size; ++i) axpy(-system[i * stride + k] / row[k], row + k, &system[i * stride + k], stride - k);
  }
  for (int k = size - 1; k >= 0; --k) {
    const double value = system[k * stride + size] /= system[k * stride + k];
    for (int i = 0; i < k; ++i) system[i * stride + size] -= system[i * stride + k] * value;
  }
}

// `p` holds the problem and its solution. The gradients come filled with zeros.
inline void oracle_adjoint(const OracleArguments& p, const OracleGradients& g, int64_t m, Curvature& curvature) {
  if (p.status[m] == kFailed) return;
  const int n = int(p.n);
  const double *x = p.x_hat[m], *u = p.u + m * n, *prices = p.multiplier + m * 2 * n, *on_u = g.on_u + m * n;
  const double rho = *p.rho[m], beta = *p.beta[m], compliance = 0.5 / beta, length = std::sqrt(dot(u, u, n));
  std::vector<char> read(n), at_low(n), is_free(n);
  std::vector<int> free, rows;
  double span = 0, price = 0, stiffest = 0;
  for (int i = 0; i < n; ++i) {
    read[i] = !std::isnan(p.v[m][i]), at_low[i] = u[i] <= p.q_min[m][i] - p.q[m][i];
    if ((is_free[i] = !at_low[i] && u[i] < p.q_max[m][i] - p.q[m][i])) free.push_back(i);
    span = std::max(span, p.q_max[m][i] - p.q_min[m][i]);
  }
  for (int row = 0; row < 2 * n; ++row)
    if (prices[row] > 0) rows.push_back(row), price += prices[row];
  Vector system, direction(n), a(n), b(2 * n), xa(n), error(n), force(n), tracking(n), reaction(n), on_voltage(n);
  curvature.refresh(x, p.p_v[m], p.p_u[m], read, system);
  const double *hessian = curvature.hessian.data(), kink = 1e-8 * span;
  const double damping = rho * price / (length >= kink ? length : 1e-4 * kink);
  for (int i = 0; i < n; ++i) direction[i] = length >= kink ? u[i] / length : 0, stiffest = std::max(stiffest, hessian[i * n + i]);
  const double ridge = 1e-13 * std::max(stiffest, 1e-6 / (span * span));
  auto bend = [&](int i, int j) { return hessian[i * n + j] - damping * direction[i] * direction[j] + (i == j) * (damping + ridge); };
  auto normal = [&](int row, int j) { return (row < n ? 1 : -1) * x[row % n * n + j] + rho * direction[j]; };

  const int f = int(free.size()), size = f + int(rows.size());
  system.resize(size_t(size) * (size + 1));
  for (int i = 0; i < size; ++i) {
    double* row = &system[i * (size + 1)];
    for (int j = 0; j < f; ++j) row[j] = i < f ? bend(free[i], free[j]) : normal(rows[i - f], free[j]);
    for (int j = f; j < size; ++j) row[j] = i < f ? normal(rows[j - f], free[i]) : -compliance * (1 + 1e-12 * (i == j));
    row[size] = i < f ? on_u[free[i]] : compliance * g.on_slack[m];
  }
  eliminate(system, size);
  double total = 0;
  for (int k = 0; k < size; ++k) {
    const double value = system[k * (size + 1) + size];
    if (k < f) a[free[k]] = value; else b[rows[k - f]] = value, total += value;
    for (int i = 0; i < n; ++i) reaction[i] += value * (k < f ? bend(free[k], i) : normal(rows[k - f], i));
  }

  multiply(x, n, n, a.data(), n, xa.data()), multiply(x, n, n, u, n, error.data());
  for (int i = 0; i < n; ++i) xa[i] *= read[i], error[i] = read[i] ? error[i] + p.v[m][i] - p.v_nom[m][i] : 0;
  multiply(p.p_v[m], n, n, xa.data(), n, tracking.data()), multiply(p.p_v[m], n, n, error.data(), n, force.data());
  auto put = [&](double* out, int i, double value) { if (out) out[m * n + i] = value; };
  for (int i = 0; i < n; ++i) {
    tracking[i] *= 2 * read[i], force[i] = 2 * read[i] * force[i] + prices[i] - prices[n + i];
    on_voltage[i] = tracking[i] + b[i] - b[n + i];
    const double on_limit = is_free[i] ? 0 : on_u[i] - reaction[i];
    put(g.v, i, -on_voltage[i]), put(g.q, i, -on_limit), put(at_low[i] ? g.q_min : g.q_max, i, on_limit);
    put(g.v_nom, i, tracking[i]), put(g.v_min, i, -b[n + i]), put(g.v_max, i, b[i]);
  }
  auto add_outer = [&](double* out, double scale, const double* c, const double* d) {
    for (int i = 0; i < n && out; ++i) axpy(scale * c[i], d, out + (m * n + i) * n, n), axpy(scale * d[i], c, out + (m * n + i) * n, n);
  };
  add_outer(g.x_hat, -0.5, force.data(), a.data()), add_outer(g.x_hat, -0.5, on_voltage.data(), u);
  add_outer(g.p_v, -1, xa.data(), error.data()), add_outer(g.p_u, -1, a.data(), u);
  if (g.eta) g.eta[m] = -total;
  if (g.rho) g.rho[m] = -price * dot(a.data(), direction.data(), n) - total * length;
  if (g.beta) g.beta[m] = -(total + g.on_slack[m]) * price / (2 * beta * beta);
}

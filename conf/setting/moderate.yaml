# @package _global_
# Experiment 1: moderate uncertainty and a moderate initial error.
prior:
  alpha: 0.5
  sigma: 0.5

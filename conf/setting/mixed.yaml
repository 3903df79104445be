# @package _global_
# Experiment 3: large uncertainty, but a moderate initial error.
prior:
  alpha: 1.0
  sigma: 1.0
  guess_alpha: 0.5

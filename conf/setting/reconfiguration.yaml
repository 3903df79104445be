# @package _global_
# Journal version: at noon two SCE lines are reconnected, and no controller but `known` is told.
prior:
  dominant_diagonal: true
switching:
  step: 7210
  moves: [[[34, 41], [2, 41]], [[47, 49], [11, 49]]]

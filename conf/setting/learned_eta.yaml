# @package _global_
# Journal version: η is learned from 0, with δ = 20 and η_max = 10 scaled to the feeder.
prior:
  dominant_diagonal: true
selector:
  learn_eta: true

# @package _global_
# Journal version: seven SCE buses have no reactive power to offer.
prior:
  dominant_diagonal: true
limits:
  no_control: [9, 19, 22, 31, 40, 46, 55]

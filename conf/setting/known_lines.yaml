# @package _global_
# Journal version: the lines into SCE buses 2 to 15 are known, with their reactances.
prior:
  dominant_diagonal: true
  known_lines: [2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]

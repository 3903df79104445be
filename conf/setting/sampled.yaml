# @package _global_
# The paper's shortcut: SEL sees the 20 newest observations and 80 random ones.
selector:
  recent: 20
  sampled: 80

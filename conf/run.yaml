defaults:
  - experiment
  - _self_

record:
  runs: 4  # keep the trajectories of this many guesses
  models: false  # keep every estimate of those guesses

# What a sweeper minimises: the mean of this score over the guesses.
metric:
  score: mistakes
  controller: null  # by default probe, else chase, else the last one

# record.* applies to a replay alone: a study keeps no trajectories.
defaults:
  - run
  - _self_

controllers: [uncontrolled, known, droop, chase]  # a setting does not change these
batch: 256

vary:
  days: false  # a day for each guess: a new synthetic one, or one drawn from a trace of several days
  lines: 0.0  # scale each true r and x by up to this fraction, anew for each guess

replay: null  # run this one guess, and save it as `run` would

# These change no result, so a study may resume with other values.
workers: null  # by default one for each core or GPU; 0 runs in this process
memory_gb: null  # for one worker's chunk; by default an even share of 70% of what is free
chunk: null  # the most guesses in a chunk; by default 32, or 1024 on a GPU
ray:
  address: null  # local starts a cluster on this machine; auto or HOST:PORT joins one

# What every command shares. `fields` adds limits, oracle, selector, probe, prior, switching and the
# trace options, with the keys and defaults of their dataclasses (see torchvolt/app/schema.py).
defaults:
  - fields
  - _self_
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

feeder:
  path: null  # MATPOWER, pandapower, a line table or simbench:CODE; by default the SCE 56-bus feeder
  base_kv: null
  encoding: null
  decimal: null
  sheet: null

trace:
  path: null  # a table, a data folder or simbench:CODE; by default a synthetic day
  seed: 0  # of the synthetic day
  start: 0

meters:
  noise: 0.0  # standard deviation, as a fraction of the voltage magnitude
  unobserved: []

controllers: [uncontrolled, known, fixed, chase, li_feasible, li_optimal]
steps: null
batch: 4
seed: 0
plant: linear
backend: native
device: auto
report: true  # false leaves the figures and report.html to `torchvolt report`
threads: 1  # a step's tensors are so small that more threads slow it down

hydra:
  # A command writes its own config.yaml, once it knows that the folder is its to write in.
  output_subdir: null
  run:
    dir: outputs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${hydra.job.config_name}-sweep/${now:%Y-%m-%d_%H-%M-%S_%f}

defaults:
  - experiment
  - _self_

# One controller is studied. Of a setting's list, that is chase.
controllers: [chase]

# What to differentiate by, or `all`. A wrong name lists the right ones.
wrt: [oracle.eta, oracle.epsilon, oracle.beta, oracle.p_v, oracle.p_u, limits.q_max, feeder.x_ohm]
loss: cost  # or violation, model_error, FILE.py:FUNCTION, MODULE:FUNCTION
hold_prior: false  # keep 𝒳, 𝒱par and the guesses fixed when the true lines or trace move
truncate: null  # cut gradients every so many steps
memory_gb: 4.0  # guesses are differentiated in groups that fit

check:
  each: null  # check every input on its own; by default on runs of up to 200 samples
  steps: [1.0e-4, 1.0e-5, 1.0e-6]  # relative changes of the loss to try, two runs each
  reach: 0.01  # also test the gradient's prediction for this change of the inputs; null skips it

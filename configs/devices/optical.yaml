# Four rubidium atoms in one of today's fibre cavities, with a cooperativity g²/(κγ) of 25.
# That is far too low for the protocol: see docs/platforms.md. Even the encoding fails, so this
# file plays only that stage.
code: [2, 2, 1]
experiment: encode
platform:
  kind: atoms
  g: 100 MHz                # assumed
  detuning: 1.2 GHz         # assumed: near, so that chi is as large as the model allows
  linewidth: 6.066 MHz      # rubidium's D2 line, computed with the package ARC
device:
  coupling: switched        # assumed: a light shift takes the atoms out of resonance
  pulse_shape: cosine       # assumed
  displacement_time: 3 ns   # assumed
  rotation_time: 100 ns     # assumed
  reset_time: 20 ns         # the cavity empties by itself
noise:
  loss: 65 MHz              # assumed
relative_tolerance: 3%

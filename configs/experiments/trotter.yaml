# The paper's own order: J² first, with no knowledge of the code, then the weight modulo g.
# Its pulses last about twice as long as those of `mapped`. They rotate the spins while the mode is
# entangled, so a run needs the kernel, and takes seconds.
code: {g: 2, n: 2, u: 1}
protocol:
  j_measurement: trotter
  trotter_rounds: auto      # from the noise; or a whole number
noise: {loss: 1e-4, dephasing: 1e-4}

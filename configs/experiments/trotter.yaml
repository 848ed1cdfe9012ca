# The paper's own order: J² first, with no knowledge of the code, then the weight modulo g.
# It takes far longer than `mapped`, so it needs far less noise.
code: {g: 2, n: 2, u: 1}
protocol:
  j_measurement: trotter
  trotter_rounds: auto      # from the noise; or a whole number
noise: {loss: 1e-6, dephasing: 1e-6}

# Any logical 2×2 unitary, row by row. An entry is a real number or [re, im]. This one is √X.
experiment: gate
gate:
  - [[0.5, 0.5], [0.5, -0.5]]
  - [[0.5, -0.5], [0.5, 0.5]]
code: {g: 2, n: 2, u: 1}
noise: {loss: 1e-4, dephasing: 1e-4}

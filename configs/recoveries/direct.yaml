# Entangles with the ancilla straight after the insertion, and reads the data once. It is the
# quickest recovery, but never learns j.
code: {g: 2, n: 2, u: 1}
protocol: {recovery: direct}
noise: {loss: 1e-4, dephasing: 1e-4}

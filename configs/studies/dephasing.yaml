# How low must the qubits' dephasing be? Each curve levels off at the error of its photon loss.
#   gpgsim sweep configs/studies/dephasing.yaml --out out/dephasing
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}
sweep:
  noise.dephasing: {log: [1e-6, 1e-1], points: 21}
  noise.loss: [0, 1e-5, 1e-4, 1e-3]

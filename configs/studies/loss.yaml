# How low must the cavity's loss be? Each curve levels off at the error of its qubit dephasing.
#   gpgsim sweep configs/studies/loss.yaml --out out/loss
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}
sweep:
  noise.loss: {log: [1e-6, 1e-1], points: 21}
  noise.dephasing: [0, 1e-5, 1e-4, 1e-3]

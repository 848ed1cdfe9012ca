# The two ways to measure J². `mapped` uses its knowledge of the code and is short. `trotter` needs
# none and can come first, as in the paper, but plays many rounds.
#   gpgsim sweep configs/studies/j-measurement.yaml --out out/j-measurement
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}
sweep:
  protocol.j_measurement: [mapped, trotter]
  noise.dephasing: {log: [1e-7, 1e-3], points: 5}

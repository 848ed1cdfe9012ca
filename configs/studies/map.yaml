# Loss against dephasing. map.png has the contours of 90%, 99% and 99.9% fidelity, and the line
# beyond which it is better to discard a qubit at random than to correct.
#   gpgsim sweep configs/studies/map.yaml --out out/map
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}
device: {coupling: fixed}
sweep:
  noise.loss: {log: [1e-6, 1], points: 19}
  noise.dephasing: {log: [1e-6, 1e-1], points: 16}

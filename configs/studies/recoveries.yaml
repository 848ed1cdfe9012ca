# Teleportation after both syndromes, beside direct recovery, which reads the data only once.
#   gpgsim sweep configs/studies/recoveries.yaml --out out/recoveries
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}
device: {coupling: fixed}
noise: {loss: 1e-5}
sweep:
  protocol.recovery: [teleport, direct]
  noise.dephasing: {log: [1e-6, 1e-2], points: 9}

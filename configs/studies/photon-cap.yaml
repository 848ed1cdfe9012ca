# What do more photons buy? A brighter mode draws the same phase-space area in a shorter time, so
# the qubits dephase less. Each cap has its own gates, which are synthesised on the first run.
#   gpgsim sweep configs/studies/photon-cap.yaml --out out/photon-cap
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}
sweep:
  variant:
    loss 1e-4: {noise.loss: 1e-4}
    dephasing 1e-4: {noise.dephasing: 1e-4}
    both: {noise.loss: 1e-4, noise.dephasing: 1e-4}
  device.max_photons: [10, 30, 100, 300, 1000]

# What relaxation and Kerr add to loss and dephasing, on a device whose coupling stays on.
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}    # N = g·n·u qubits
insertion:
  state: "+"                # the qubit that appears, at an unknown position
device:
  chi: 1
  coupling: fixed
  max_photons: 100
noise:
  loss: 1e-4
  dephasing: 1e-4
protocol:
  recovery: direct          # `teleport` measures both syndromes first
tolerance: 1e-4

sweep:                      # every combination: 2 × 3 × 3 points
  variant:
    loss and dephasing only: {}    # exact, in closed form
    with relaxation and Kerr:      # needs Fock states, and so the numba kernel
      noise.relaxation: 3e-5
      device.kerr: 1e-4
  noise.loss: [1e-5, 1e-4, 1e-3]
  noise.dephasing: [1e-5, 1e-4, 1e-3]

# The whole protocol on the four-qubit code: encode, insert a qubit, measure both syndromes and
# teleport onto a fresh code. Only `code` is required; but for the noise, these are the defaults.
#
#   gpgsim run configs/protocol.yaml
#   gpgsim run configs/protocol.yaml --set noise.loss=1e-3 --json
code: {g: 2, n: 2, u: 1}    # g·n·u qubits

insertion:
  state: "+"                # 0 1 + - +i -i, mixed, or two amplitudes [[re, im], [re, im]]
  position: random          # or 0 to N

device:
  chi: 1                    # so rates are in units of chi, and times in 1/chi
  max_photons: 100          # no branch is driven above this mean photon number

noise:
  loss: 1e-4                # of photons from the mode
  dephasing: 1e-4           # of each qubit

protocol:
  j_measurement: mapped     # or trotter
  recovery: teleport        # or direct, unitary, none

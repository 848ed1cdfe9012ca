# The bench device: a coupling that stays on, a drive that drifts, and qubits whose chi differ.
# The compiler plans for the sizes below, and the figures are means over such devices.
#
#   gpgsim run configs/bench.yaml
#   gpgsim run configs/bench.yaml --set protocol.recovery=direct
code: {g: 2, n: 2, u: 1}
device: {coupling: fixed}
noise: {loss: 1e-4, dephasing: 1e-4}
drift: {displacement_amplitude: 1%}     # from shot to shot
variation: {chi: 1%}                    # from qubit to qubit
tolerance: 1e-4

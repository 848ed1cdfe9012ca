# One geometric phase gate on four qubits, with loss. Without it, the gate is
# exp(2i |αβ| sin(θm + arg β - arg α)) with α = 1.5, β = 1.5i and θ = 0.3.
#
#   gpgsim play configs/schedules/gpg.yaml
qubits: 4
initial: [1, 0, 0, 0, 0]                # amplitudes by weight: all qubits in |0>
device: {chi: 1}
noise: {loss: 1e-3}
pulses:
  - {op: rotate, angle: pi/2}           # spread the state over the weights
  - {op: displace, amplitude: [1.5, 0]}
  - {op: couple, duration: 0.3}
  - {op: displace, amplitude: [0, 1.5]}
  - {op: rotate, angle: pi}             # two flips reverse the coupling between them
  - {op: couple, duration: 0.3}
  - {op: rotate, angle: pi}
  - {op: displace, amplitude: [-1.5, 0]}
  - {op: couple, duration: 0.3}
  - {op: displace, amplitude: [0, -1.5]}
  - {op: reset}
  - {op: rotate, angle: -pi/2}          # turn the phases into populations

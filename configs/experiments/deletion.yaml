# One qubit vanishes from a shifted gnu code of five. A gate then takes the other four into the
# (2,2,1) code, with no ancilla. `gpgsim codes` lists more codes.
code: {g: 2, n: 2, shift: 1}
deletion: {count: 1}        # nothing is inserted, unless an `insertion` section is written too
protocol:
  recovery: unitary         # or teleport, direct: those restore the input code
noise: {loss: 1e-4, dephasing: 1e-4}

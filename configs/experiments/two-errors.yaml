# The shortest code of distance 3 corrects two insertions, two deletions, or one of each.
code: {name: aab, g: 2, m: 1, delta: 2, epsilon: -1}    # Q(2,1,2,-), on seven qubits
deletion: {count: 1}
insertion: {count: 1, state: mixed}
protocol:
  recovery: direct          # teleport also reports the syndrome, but takes twice as long
noise: {loss: 1e-4, dephasing: 1e-4}

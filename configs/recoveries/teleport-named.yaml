# Teleport onto a named permutation-invariant code.
code: {g: 2, n: 2, u: 1}
protocol:
  output_code: pollatsek_ruskai         # seven qubits; or {name: bgm, b: 4, g: 3, m: 1}
noise: {loss: 1e-5, dephasing: 1e-5}

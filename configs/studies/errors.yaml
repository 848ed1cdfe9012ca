# How many insertions can each code take? The plots show the best that any recovery could do.
#   gpgsim sweep configs/studies/errors.yaml --out out/errors
# Rates are in units of the coupling chi.

insertion: {state: mixed}
protocol: {recovery: direct}
noise: {loss: 1e-4, dephasing: 1e-4}
sweep:
  code:
    - Q(1,1,1,-)            # 4 qubits, distance 2
    - Q(2,1,2,-)            # 7 qubits, distance 3
  insertion.count: [1, 2, 3]

# Does a larger code help? All of these correct one insertion, and none corrects noise during the
# pulses. Gates are synthesised on the first run, which takes most of its time.
#   gpgsim sweep configs/studies/codes.yaml --out out/codes
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}
noise:
  loss: 1e-5
sweep:
  code:
    - {g: 2, n: 2, u: 1}    # 4 qubits
    - {g: 3, n: 2, u: 1}    # 6 qubits
    - {g: 2, n: 3, u: 1}    # 6 qubits
    - {g: 3, n: 3, u: 1}    # 9 qubits
  noise.dephasing: {log: [1e-7, 1e-2], points: 11}

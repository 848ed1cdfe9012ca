# The two syndrome measurements alone, on a perfect codeword with one qubit inserted. The fidelity
# is that of the state left behind, against the new code that the readings name.
experiment: syndrome
code: {g: 2, n: 2, u: 1}
insertion: {state: "+"}
noise:
  loss: 1e-4
  dephasing: 1e-4
  homodyne_efficiency: 0.6

# A logical CNOT between two registers that hold the same code. The data register is the control.
experiment: gate
gate: CNOT
code: {g: 2, n: 2, u: 1}
noise: {loss: 1e-4, dephasing: 1e-4}

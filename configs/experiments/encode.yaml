# Encoding alone: c0|D_0> + c1|D_1> to the codeword c0|0_L> + c1|1_L>.
experiment: encode
code: {g: 2, n: 2, u: 1}
noise: {loss: 1e-4, dephasing: 1e-4}

# A second-order shift that moves the light shift by 0.5% at 100 photons.
code: {g: 2, n: 2, u: 1}
experiment: encode
device: {chi_prime: 1.0e-4}
noise: {loss: 1.0e-4, dephasing: 1.0e-4}

# What does an inefficient detector cost? The compiler answers a lower efficiency with larger
# pointers, which lose more photons and take longer. The second variant denies it that.
#   gpgsim sweep configs/studies/homodyne-efficiency.yaml --out out/homodyne-efficiency
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}
noise:
  loss: 1e-4
  dephasing: 1e-4
sweep:
  variant:
    pulses made for each efficiency: {}
    pulses made for a perfect detector:
      compile_for.noise.homodyne_efficiency: 1
  noise.homodyne_efficiency: {linear: [0.1, 1], points: 19}

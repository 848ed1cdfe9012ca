# Tuned by gpgsim 0.2.0: entanglement infidelity 8.466e-04.
format_version: 2
code: [2, 2]
experiment: encode
noise: {loss: 0.0001, dephasing: 0.0001}
device: {coupling: fixed, pulse_shape: cosine, displacement_time: 0.04, rotation_time: 0.04, clock: 0.01, shortest_pulse: 0.04, zz: 0.02, max_photons: 30}
protocol: {loops: smooth}
tolerance: 2.0e-05
tuned:
  format_version: 3
  made_for: encode, code (2,2,1), smooth
  tables:
    encode:
    - [0.0, -1.6198441638988577, 1.7921677368338584]
    - [-0.8250109478773093, -2.9047182635166022, 1.4276949298634252]
    - [0.1790192021260696, 1.7054154388829585, 2.308998410034576]
    - [-0.5688332843091531, -1.6094772912662838, 2.0460084876726414]
    - [-0.5626615670792366, 0.4515121602213114, 2.0801744641602573]
    - [0.0, -0.9247601254399219, 0.101188278274625]

# A device on which the four-qubit protocol just reaches an entanglement fidelity of 99%.
# Every value is assumed, and no platform gives these figures: nine transmons with this chi would
# have 140 times its Kerr, and a ZZ of 18 kHz. transmons.yaml is a device that could be built.
code: {g: 2, n: 2, u: 1}
device:
  coupling: fixed
  chi: 500 kHz
  kerr: 10 Hz
  max_photons: 100
  pulse_shape: gaussian
  displacement_time: 10 ns
  rotation_time: 10 ns
  readout_time: 0.3 us
  reset_time: 2 us          # no gate needs one
noise:
  loss: 5 ms
  t1: 2 ms
  t2: 2 ms
  homodyne_efficiency: 0.7
drift: {displacement_amplitude: 0.3%}   # from shot to shot
variation: {chi: 0.3%}                  # from qubit to qubit
protocol: {recovery: direct}
relative_tolerance: 5%

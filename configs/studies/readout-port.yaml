# How fast must the homodyne's port be? A slow one lets too little of the pointer out. While the
# coupling is on, the escaping light also measures every register that holds a state.
#   gpgsim sweep configs/studies/readout-port.yaml --out out/readout-port
# Rates are in units of the coupling chi.

code: {g: 2, n: 2, u: 1}
device:
  readout_time: 1
noise:
  loss: 1e-4
  dephasing: 1e-4
sweep:
  device.coupling: [switched, fixed]
  device.readout_port: {log: [0.1, 1000], points: 13}

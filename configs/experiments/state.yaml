# Any symmetric state from the state of weight 0. This is (|0000> + i|1111>)/√2.
experiment: state
state:
  amplitudes: [1, 0, 0, 0, [0, 1]]    # by weight, from 0 up; they are normalised
noise: {loss: 1e-4, dephasing: 1e-4}

# An error in the qubit frequency, and the echo that cancels it by keeping the spins flipped for
# half of each gate. Compare with --set protocol.echo=false.
experiment: encode
code: {g: 2, n: 2, u: 1}
calibration: {qubit_frequency: 1e-2}
protocol: {echo: true}

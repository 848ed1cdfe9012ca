# An error in the qubit frequency. The gates cancel it anyway, and `echo` does so during the pointers
# and waits too. Compare with --set protocol.echo=false.
code: {g: 2, n: 2, u: 1}
calibration: {qubit_frequency: 1e-2}
protocol: {echo: true}

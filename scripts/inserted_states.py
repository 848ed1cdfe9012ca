"""Does the inserted qubit's state matter? A sweep from Python, read by its named axes."""

import gpg

results = gpg.sweep(
    {
        "code": {"g": 2, "n": 2, "u": 1},
        "device": {"chi": "2 MHz"},
        "noise": {"loss": "1 ms"},
        "sweep": {
            "insertion.state": ["0", "1", "+", "mixed"],
            "noise.dephasing": {"log": ["10 Hz", "1 kHz"], "points": 3},
        },
    }
)
print("Entanglement infidelity, with the dephasing in Hz:")
print((1 - results.entanglement_fidelity).to_pandas())
print("\nSyndrome probabilities at 100 Hz:")
print(results.syndromes.sel({"noise.dephasing": 100}).to_pandas())

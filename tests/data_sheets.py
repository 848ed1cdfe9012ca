"""The data sheet of nine transmons, as a config's `platform`."""

TRANSMON_SHEET = {
    "kind": "transmons",
    "mode_frequency": "5.9 GHz",
    "qubit_frequency": "5 GHz",
    "spacing": "15 MHz",
    "anharmonicity": "-220 MHz",
    "chi": "-300 kHz",
}

import math

import numpy as np
import pytest

import gpg
from gpg.config.load import load_config
from gpg.config.units import from_unit, parse_option, read_quantity, to_unit

CODE = {"code": {"g": 2, "n": 2}}


@pytest.mark.parametrize(
    "written",
    [
        *("33 kHz", "33kHz", "33 khz", "33 KHz", "33 KHZ", "0.033 MHz", "0.033 Mhz", "33000 Hz"),
        *("3.3e4 hz", "2*pi*33 kHz", "2π×33 kHz", "2 pi * 33kHz", "2π·33 kHz", "2π 33 kHz"),
        *("33\u00a0kHz", "33\u202fkHz", "+33 kHz", "3.3×10^4 Hz", "3.3×10⁴ Hz", "33 kilohertz"),
        *("33000000 mHz", "33_000 Hz", "2 x pi x 33 kHz", "33 kHz * 2pi", "2*np.pi*33 kHz"),
        *("0.033 MHertz", "0.033 Megahertz", "33 kHertz", "33000000 mHertz", "33 kcycles/s"),
    ],
)
def test_spellings_of_one_frequency_give_one_float(written):
    assert read_quantity(written, "frequency") == 33e3 * math.tau


@pytest.mark.parametrize(
    "written",
    ["340 us", "340us", "340 µs", "340 μs", "0.34 ms", "340 usec", "340 microseconds", "340 US"],
)
def test_a_time_is_itself_or_a_lifetime(written):
    assert read_quantity(written, "time") == 340e-6
    assert read_quantity(written, "rate") == pytest.approx(1 / 340e-6, rel=1e-15)
    assert read_quantity(f"1/({written})", "rate") == read_quantity(written, "rate")


@pytest.mark.parametrize(
    "written",
    [
        "2900 1/s",
        "2900/s",
        "2900 /s",
        "2900 s^-1",
        "2900 s⁻¹",
        "2.9 1/ms",
        "2900 rad/s",
        "2.9 krad/s",
    ],
)
def test_an_angular_rate_is_taken_as_it_stands(written):
    assert read_quantity(written, "rate") == 2900


@pytest.mark.parametrize(
    ("written", "dimension", "value"),
    [
        ("−2.194 MHz", "frequency", -2.194e6 * math.tau),
        ("-2*pi*2.194 MHz", "frequency", -2.194e6 * math.tau),
        ("2π×−2.194 MHz", "frequency", -2.194e6 * math.tau),
        ("2*pi*33e3 rad/s", "frequency", 33e3 * math.tau),
        ("2*pi*0.5", "frequency", math.pi),
        ("1 mHz", "rate", 1e-3 * math.tau),
        ("1e−4", "rate", 1e-4),
        ("10^-4", "rate", 1e-4),
        ("1.5×10⁻²⁰", "rate", 1.5e-20),
        ("4/3", "number", 4 / 3),
        ("90%", "fraction", 0.9),
        ("-pi/2", "angle", -math.pi / 2),
        ("2π/3", "angle", math.tau / 3),
        ("90 deg", "angle", math.pi / 2),
        ("2 GS/s", "sample_rate", 2e9),
        ("2 GHz", "sample_rate", 2e9),
        ("250 MSa/s", "sample_rate", 2.5e8),
        ("2 samples/ns", "sample_rate", 2e9),
        ("3 Mrad/s", "frequency", 3e6),
        ("3 mrad/s", "frequency", 3e-3),
        ("2 min", "time", 120),
        ("1 h", "rate", 1 / 3600),
    ],
)
def test_values(written, dimension, value):
    assert read_quantity(written, dimension) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("written", "dimension", "cause"),
    [
        ("2 mhz", "frequency", "ambiguous"),
        ("1/340 us", "rate", r"or 1/\(340 us\)"),
        ("1/(340)", "rate", "expected a rate"),
        ("2 MS", "time", "ambiguous"),
        ("2 mhertz", "frequency", "ambiguous"),
        *((f"1 {name}", "rate", "expected a rate") for name in ("Mh", "Msec", "Msecond", "Ps")),
        *((f"1 {name}", "rate", "expected a rate") for name in ("1/Ms", "ks", "mmin", "pHz")),
        ("1 GS/s", "frequency", "expected a frequency"),
        ("1 mS/s", "sample_rate", "expected a sample rate"),
        ("3,3 kHz", "frequency", "decimal point"),
        ("5 us", "frequency", "expected a frequency"),
        ("5 kHz", "time", "expected a time"),
        ("2π×340 us", "rate", "expected a rate"),
        ("1/340 us", "rate", "expected a rate"),
        ("0 us", "rate", "lifetime of 0"),
        ("5 kg", "rate", "expected a rate"),
        ("1 Hz**9**9**9", "rate", "expected a rate"),
        ("100 kHz", "number", "without a unit"),
        ("1/0", "number", "without a unit"),
        ("1 000 Hz", "rate", "expected a rate"),
    ],
)
def test_refusals(written, dimension, cause):
    with pytest.raises(ValueError, match=cause):
        read_quantity(written, dimension)


def test_a_number_in_any_unit_converts_back():
    generator = np.random.default_rng(1)
    for unit in ("kHz", "MHz", "us", "ms", "1/s", "rad/us"):
        for number in 10 ** generator.uniform(-6, 6, 20):
            value = from_unit(float(number), unit, "rate")
            assert to_unit(value, unit, "rate") == pytest.approx(number, rel=1e-14)


def test_one_megahertz_for_500_ns_turns_the_mode_by_pi_between_weights():
    def mean_is_positive(weight):
        pulses = [
            {"op": "displace", "amplitude": 4},
            {"op": "couple", "duration": "500 ns"},
            {"op": "homodyne", "phase": 0, "keep": [0, None]},
        ]
        initial = np.eye(3)[weight]
        schedule = {"qubits": 2, "initial": initial, "device": {"chi": "1 MHz"}, "pulses": pulses}
        return gpg.play(schedule).probability

    assert [mean_is_positive(weight) for weight in range(3)] == pytest.approx([0, 1, 0], abs=1e-9)


def test_t1_and_t2_stand_for_rates():
    written = CODE | {"device": {"chi": "33 kHz"}, "noise": {"t1": "50 us", "t2": "60 us"}}
    noise = load_config(written).experiment.noise
    assert noise.relaxation == pytest.approx(2e4)
    assert noise.dephasing == pytest.approx(1 / 60e-6 - 1e4)
    assert load_config(written, ["noise.t2=100 us"]).experiment.noise.dephasing == 0
    assert load_config(written, ["noise.dephasing=5/s"]).experiment.noise.dephasing == 5


def test_an_option_must_be_in_the_system_of_its_config():
    assert parse_option("1GS/s", "sample_rate", has_units=True) == 1e9
    with pytest.raises(gpg.InputError, match="needs a unit"):
        parse_option("1e9", "sample_rate", has_units=True)
    with pytest.raises(gpg.InputError, match="bare number"):
        parse_option("1 GHz", "sample_rate", has_units=False)

"""Files as people write them, and files that must be refused."""

import random
import re

import pytest

from gpg import InputError
from gpg.config import yaml_reader
from gpg.config.limits import MAX_FILE_BYTES
from gpg.config.load import load_config
from gpg.model.pulses import pure_qubit

CLEAN = """\
# Müller’s device – 340 µs…
code: {g: 2, n: 2, u: 1}
device:
  chi: -33 kHz
  max_photons: 50
noise:
  loss: 340 µs
  thermal_photons: 1e-2
protocol:
  output_code: {g: 2, n: 2, u: 1.25}
"""
CODE = "code: {g: 2, n: 2}\n"


@pytest.fixture(params=["C", "Python"])
def load(request, tmp_path, monkeypatch):
    if request.param == "Python":
        monkeypatch.setattr(yaml_reader, "CParser", None)

    def load(content):
        path = tmp_path / "mine.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path)

    return load


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "legacy comment in UTF-8": CLEAN.encode() + "# café\n".encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "quoted numbers": CLEAN.replace("50", '"50"').replace("1e-2", "'1e-2'").replace("2,", '"2",'),
    "Unicode minus": CLEAN.replace("-33", "−33").replace("e-2", "e−2"),
    "curly quotes": CLEAN.replace("340 µs\n", "“340 µs”\n"),
    "no-break spaces": CLEAN.replace("  ", "\u00a0\u00a0"),
    "empty sections": CLEAN + "insertion:\ncalibration: {}\nsweep:\ntuned: ~\n",
    "anchor and merge": CLEAN.replace("code: {", "code: &code {", 1).replace(
        "{g: 2, n: 2, u: 1.25}", "{u: 1.25, <<: *code}"
    ),
    "document marks": f"%YAML 1.1\n---\n{CLEAN}...\n",
    "trailing document mark": f"{CLEAN}---\n",
    "short code": CLEAN.replace("{g: 2, n: 2, u: 1}", "[2,2,1]"),
    "code as results name it": CLEAN.replace("{g: 2, n: 2, u: 1}", "(2,2,1)").replace(
        "{g: 2, n: 2, u: 1.25}", "(2, 2, 1.25)"
    ),
    "ratio": CLEAN.replace("1.25", "5/4"),
    "leading zero": CLEAN.replace("50", "050"),
    "whole float": CLEAN.replace("g: 2", "g: 2.0"),
    "core tags": CLEAN.replace("50", "!!float 50").replace("-33 kHz", "!!str -33 kHz"),
    "capitals": CLEAN + "  recovery: Teleport\n  echo: No\n  merge_gates: ON\nformat_version: 1\n",
}


@pytest.mark.parametrize("name", SAME)
def test_another_way_to_write_the_clean_file(load, name):
    assert load(SAME[name]).resolved == load(CLEAN).resolved


@pytest.mark.parametrize(
    ("written", "amplitudes"),
    [
        ("0", (1, 0)),
        ('"1"', (0, 1)),
        ("+", (1, 1)),
        ('"-"', (1, -1)),
        ("−", (1, -1)),
        ("+i", (1, 1j)),
        ("-i", (1, -1j)),
        ('"|0>"', (1, 0)),
        ("[0.6, [0, 0.8]]", (0.6, 0.8j)),
    ],
)
def test_states(load, written, amplitudes):
    state = load(f"{CODE}insertion:\n  state: {written}\n").experiment.insertion.state
    assert sum(state, ()) == pytest.approx(sum(pure_qubit(*amplitudes), ()))


BOMB = "a0: &a0 [0]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(30)
)
REFUSED = [
    (CODE + "noise:\n  los: 1e-4\n", 3, "noise.los: unknown key; did you mean loss?"),
    (CODE + "noise:\n  T1: 1e4\n", 3, "noise.T1: unknown key; did you mean t1?"),
    (CODE + "noise:\n  kappa: 1\n", 3, "did you mean loss?"),
    (CODE + "loss: 1e-4\n", 2, "write loss indented under noise:"),
    (CODE + "noise.loss: 1e-4\n", 2, "write loss indented under noise:"),
    (CODE + "device:\n  loss: 1e-4\n", 3, "device.loss: unknown key; it belongs under noise:"),
    (CODE + "noise:\n  loss: 1\n  loss: 2\n", 4, "noise.loss: the key is repeated"),
    (CODE + "noise:\n  loss: -1e-4\n", 3, "noise.loss: must not be negative"),
    (CODE + "noise:\n  loss: .nan\n", 3, "noise.loss: must be a finite number, not NaN"),
    (CODE + "noise:\n  loss: NaN\n", 3, "noise.loss: must be a finite number, not NaN"),
    (CODE + "device:\n  chi: -.inf\n", 3, "device.chi: must be a finite number"),
    (CODE + "noise:\n  loss: 1e999\n", 3, "must be a finite number"),
    (CODE + "noise:\n  loss:\n", 3, "noise.loss: has no value"),
    (CODE + "noise:\n  loss: true\n", 3, "expected a number, not true"),
    (CODE + "noise:\n  loss: [1, 2]\n", 3, "expected a number, not a list"),
    (CODE + "noise:\n  loss: 0,001\n", 3, "noise.loss: '0,001' has a comma"),
    (CODE + "noise: {loss: 0,001}\n", 2, "noise.loss: '0,001' has a decimal comma"),
    (CODE + "sweep:\n  noise.loss: [0,5, 0,7]\n", 3, "decimal comma"),
    (CODE + "sweep:\n  noise.loss: [0,05]\n", 3, "decimal comma"),
    (f"```yaml\n{CODE}```\n", 1, "a Markdown code fence"),
    (CODE + "protocol: {output_code: (3,3,1)}\n", 2, "YAML splits (g,n,u)"),
    ("sweep:\n  code: [(2,2,1), (3,3,1)]\n", 2, "YAML splits (g,n,u)"),
    ("code: {g: 2, n: 2, N: 4}\n", 1, "code.N: unknown key; the code has g·n·u qubits"),
    (CODE + "noise: {t1: inf}\n", 2, "to leave it open write none"),
    (CODE + "noise: {t1: 1e-320}\n", 2, "noise.t1: must be at least 1e-30"),
    (CODE + "device: {chi: 1e-320}\n", 2, "device.chi: must not be 0"),
    (CODE + "noise: {dephasing: 1e30}\n", 2, "noise.dephasing: is beyond the limit of 1e+12"),
    (CODE + "noise:\n\tloss: 1e-4\n", 3, "a tab is used to indent"),
    (CODE + "noise:\n  loss:1e-4\n", 2, "a space must follow"),
    (CODE + "noise: {loss: 1e-4\n", 3, "not valid YAML"),
    (CODE + "insertion:\n  state: -\n", 3, 'write "-" in quotes'),
    (CODE + "insertion:\n  state: up\n", 3, "insertion.state: expected 0 1 + -"),
    (CODE + "insertion:\n  state: [0, 0]\n", 3, "all zero"),
    (CODE + "insertion:\n  state: {density_matrix: [[1, 1], [1, 0]]}\n", 3, "negative eigenvalue"),
    (CODE + "insertion:\n  state: {density_matrix: [[1, 0], [0, 1]]}\n", 3, "trace 2"),
    (CODE + "insertion:\n  state: {density_matrix: [[1, 1], [0, 0]]}\n", 3, "not Hermitian"),
    (CODE + "insertion:\n  position: 5\n", 3, "insertion.position: must be random or 0 to 4"),
    (CODE + "noise:\n  homodyne_efficiency: 1.1\n", 3, "at most 1"),
    (CODE + "noise:\n  t1: 10\n  t2: 21\n", 4, "noise.t2: T2 cannot exceed 2 T1"),
    (CODE + "noise:\n  t1: 10\n  relaxation: 1\n", 3, "only one of the two"),
    (CODE + "device: {chi: 0}\n", 2, "device.chi: must not be 0"),
    (CODE + "device: {chi: 1 kHz}\nnoise: {loss: 1}\n", 3, "noise.loss: has no unit"),
    (CODE + "noise: {loss: 1 kHz}\n", 2, "device.chi is left at the bare number 1"),
    (CODE + "protocol: {recovery: teleprot}\n", 2, "did you mean teleport?"),
    (CODE + "protocol:\n  recovery: unitary\n  output_code: [2, 2]\n", 4, "keeps all 5 qubits"),
    (CODE + "protocol:\n  output_code: {amplitudes: [[1, 0], [1, 0]]}\n", 3, "not orthogonal"),
    (CODE + "protocol:\n  output_code: {name: bgm, b: 4}\n", 3, "output_code.g: is required"),
    (CODE + "protocol:\n  output_code: {g: 2, n: 2, b: 4}\n", 3, "not a key of a gnu code"),
    (CODE + "experiment: gate\n", 2, "needs a `gate:`"),
    (CODE + "gate: H\n", 2, "needs `experiment: gate`"),
    (CODE + "experiment: gate\ngate: [[1, 1], [0, 1]]\n", 3, "not unitary"),
    (CODE + "dicke: {weight: 1}\n", 2, "needs `experiment: dicke`"),
    (CODE + "experiment: dicke\ndicke: {weight: 5}\n", 3, "at most the 4 qubits"),
    (CODE + "new: 1\nformat_version: 3\n", 3, "format_version: 3 is newer"),
    (CODE + "---\n" + CODE, 3, "a second YAML document"),
    (CODE + "seed: \x07\n", 2, "does not allow the character"),
    (CODE + "seed: !!python/object/apply:os.getpid []\n", 2, "is not allowed"),
    (CODE + "noise: *missing\n", 2, "no finished anchor"),
    (CODE + "noise: &loop {loss: *loop}\n", 2, "no finished anchor"),
    (CODE + "noise: " + "[" * 100_000, 2, "nesting is deeper than the limit"),
    (BOMB, 7, "aliases expand to more than the limit"),
    ("code:\n  g: 3\n  n: 2\n  u: 1.1\n", 4, "code.u: g·n·u = 6.6 is not a whole number"),
    ("code:\n  g: 2.5\n  n: 2\n", 2, "code.g: must be a whole number"),
    ("code:\n  g: 1\n  n: 2\n", 2, "code.g: must be at least 2"),
    ("code: {g: 200, n: 200}\n", 1, "more than the limit of 300"),
    ("code:\n  g: 2\n", 1, "code.n: is required"),
    ("noise: {loss: 1}\n", 1, "code: is required"),
    ("qubits: 1\npulses: []\n", 2, "this is a schedule"),
]


@pytest.mark.parametrize(("content", "line", "cause"), REFUSED, ids=[case[2] for case in REFUSED])
def test_a_refusal_names_the_file_line_and_cause(load, content, line, cause):
    with pytest.raises(InputError, match=rf"mine\.yaml:{line}: .*{re.escape(cause)}"):
        load(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"# nothing\n", "is empty"),
        (b"- 1\n", "key: value"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not a text file"),
        (b"#" * (MAX_FILE_BYTES + 1), "larger than the limit"),
    ],
    ids=range(5),
)
def test_a_file_that_is_no_config(load, content, cause):
    with pytest.raises(InputError, match=rf"mine\.yaml: .*{cause}"):
        load(content)


def test_a_damaged_file_is_read_or_refused_but_never_crashes(load):
    generator, refused = random.Random(0), 0
    for _ in range(300):
        characters = list(CLEAN)
        for _ in range(generator.randint(1, 3)):
            position = generator.randrange(len(characters))
            characters[position] = generator.choice([*"\n\t :-,[]{}&*!|>'\"%?#.e0/π", "", "<<"])
        try:
            load("".join(characters))
        except InputError:
            refused += 1
    assert 100 < refused < 300

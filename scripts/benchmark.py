"""Measures the figures of docs/performance.md: python scripts/benchmark.py [SECTION ...]

`realistic:budget,require` measures only those rows of that section.

Linux only. Times are warm medians on one core, except where a whole process is timed. Each
repetition nudges the noise rates, so that nothing computed from them can be reused.
"""

# ruff: noqa: E402
import os

# Before any numerical library loads.
for variable in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

import itertools
import math
import multiprocessing
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

import gpg
from gpg.config.load import load_config
from gpg.config.schedule import load_schedule
from gpg.model.program import paths
from gpg.model.pulses import Insert
from gpg.protocol.compile import compile_experiment
from gpg.protocol.sampled import sampled_mean
from gpg.runtime.threads import THREAD_LIMITS

ROOT = Path(__file__).parents[1]
GATE = ROOT / "tests/reference/benchmark.yaml"
ACCURACY = 1e-6
LOSS_AND_DEPHASING = {"noise": {"loss": 1e-4, "dephasing": 1e-4}}
TERMS = ("loss", "thermal_photons", "mode_dephasing", "dephasing", "collective_dephasing")
EVERYTHING = {"noise": dict.fromkeys((*TERMS, "relaxation"), 1e-5), "device": {"kerr": 1e-5}}
PULSE_TIMES = {"displacement_time": 0.01, "rotation_time": 0.01, "readout_time": 0.1}
LABORATORY = {
    "device": {"chi": "500 kHz", "kerr": "1 Hz", "coupling": "fixed", "pulse_shape": "gaussian"}
    | {"displacement_time": "10 ns", "rotation_time": "10 ns"}
    | {"readout_time": "0.3 us", "reset_time": "0.1 us"},
    "noise": {"loss": "25 ms", "t1": "3 ms", "t2": "3 ms", "homodyne_efficiency": 0.7},
    "tolerance": 1e-4,
}
# The values of configs/devices/target.yaml, kept here so that the work stays the same.
STEADY_TARGET = {
    "code": {"g": 2, "n": 2, "u": 1},
    "device": LABORATORY["device"] | {"kerr": "10 Hz", "max_photons": 100, "reset_time": "2 us"},
    "noise": {"loss": "5 ms", "t1": "2 ms", "t2": "2 ms", "homodyne_efficiency": 0.7},
    "protocol": {"recovery": "direct", "loops": "echoed"},
    "tolerance": 1e-3,
}
TARGET = STEADY_TARGET | {"drift": {"displacement_amplitude": "0.3%"}, "variation": {"chi": "0.3%"}}
STRONG_NOISE = {
    "code": TARGET["code"],
    "device": {"coupling": "fixed", "chi": "278 kHz", "max_photons": 30, "readout_time": "1 us"},
    "noise": {"loss": "1 ms", "t1": "150 us", "t2": "180 us", "homodyne_efficiency": 0.5},
    "protocol": TARGET["protocol"],
    "relative_tolerance": "3%",
}
QUTIP_SETTINGS = 24, 4e-7, "vern7"
# Those of the first process, which then binds itself to one.
CORES = [
    int(core)
    for core in os.environ.setdefault(
        "BENCHMARK_CORES", " ".join(map(str, os.sched_getaffinity(0)))
    ).split()
]


def median_seconds(call, budget=2.0):
    """The median of at least three calls, or one long one, and the last result."""
    times, result = [], call()
    while (len(times) < 3 and sum(times) < 5) or sum(times) < budget:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def in_turns(ours, theirs, rounds=3):
    """Each one's seconds in every round, so that a drift in the machine's speed meets both."""
    times = []
    for _ in range(rounds):
        times.append((median_seconds(ours, budget=0.5)[0], timeit.timeit(theirs, number=1)))
    return np.transpose(times)


def afresh(function, source):
    repetitions = itertools.count()

    def call():
        nudge = 1 + 1e-12 * next(repetitions)
        noise = {key: rate * nudge for key, rate in source.get("noise", {}).items()}
        return function(source | {"noise": noise})

    return call


def _peak_megabytes():
    """Unlike getrusage, this does not count the parent's memory."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def _timed_with_memory(command, source):
    seconds, result = median_seconds(afresh(getattr(gpg, command), source), budget=0.5)
    return seconds, _peak_megabytes(), result


def in_own_process(command, source):
    """Seconds, the process's peak megabytes, and the result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed_with_memory, command, source).result()


def whole_process(*arguments, **environment):
    start = time.perf_counter()
    command = [sys.executable, "-m", "gpg", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - start


def code(g):
    return {"code": {"g": g, "n": g, "u": 1}}


def phase_gate(qubits, photons, spread=0.5, **keys):
    """A GPG with |α|θ = spread on a spin coherent state, and then a rotation."""
    alpha, flip = math.sqrt(photons), gpg.Rotate(math.pi)
    couple = gpg.Couple(spread / alpha)
    pulses = [gpg.Rotate(math.pi / 2), gpg.Displace(alpha), couple, gpg.Displace(1j * alpha)]
    pulses += [flip, couple, flip, gpg.Displace(-alpha), couple, gpg.Displace(-1j * alpha)]
    pulses += [gpg.Reset(), gpg.Rotate(1.0)]
    return {"qubits": qubits, "initial": [1] + [0] * qubits, "pulses": pulses, **keys}


def echoed_gate(qubits, photons=2.25, wait=0.15, **keys):
    """A GPG for a fixed coupling: four legs, with cosine pulses and a timed flip after each."""
    pulses = []
    for turn in (1, 1j, -1, -1j):
        amplitude = complex(math.sqrt(photons) * turn)
        out, back = (
            {"op": "displace", "amplitude": [own.real, own.imag], "duration": wait / 5}
            for own in (amplitude, -amplitude)
        )
        flip = {"op": "rotate", "angle": math.pi, "duration": wait / 10}
        out, back, flip = (pulse | {"shape": "cosine"} for pulse in (out, back, flip))
        pulses += [out, {"op": "wait", "duration": wait}, back, flip]
    device = {"chi": 1.0, "coupling": "fixed"} | keys.pop("device", {})
    initial = [[(qubits + 1) ** -0.5, 0.0]] * (qubits + 1)
    return {"qubits": qubits, "initial": initial, "pulses": pulses, "device": device, **keys}


def compare(name, schedule, rivals):
    exact = gpg.play(schedule | {"tolerance": 1e-9}).symmetric_block
    error = np.abs(gpg.play(schedule).symmetric_block - exact).max()
    checking = median_seconds(partial(load_schedule, schedule), budget=0.5)[0]
    print(f"{name}: gpgsim has error {error:.0e}, and checks its input in {checking * 1e3:.2g} ms")
    for build, *settings in rivals:
        if build.__name__ == "with_dynamiqs" and not find_spec("dynamiqs"):
            continue
        play = build(schedule, *settings)
        if (error := np.abs(play() - exact).max()) > ACCURACY:
            sys.exit(f"{build.__name__} misses the accuracy: {error:.1e}")
        ours, theirs = in_turns(afresh(gpg.play, schedule), play)
        ratio, low, high = np.percentile(theirs / ours, [50, 0, 100])
        print(
            f"{name}: {build.__name__} {np.median(theirs):.3g} s with error {error:.0e}, gpgsim "
            f"{np.median(ours) * 1e3:.3g} ms, ratio {ratio:.0f} ({low:.0f} to {high:.0f})"
        )


def peers():
    """Each peer has the smallest cutoff, loosest tolerance and fastest method that reach 1e-6."""
    from benchmark_peers import with_dynamiqs, with_qutip

    gate = YAML(typ="safe").load(GATE)
    lossy = {"device": {"chi": 1.0}, "noise": {"loss": gate["noise"]["loss"]}}
    compare("all noise", gate, [(with_qutip, *QUTIP_SETTINGS)])
    rivals = (with_qutip, 24, 1e-6, "vern7"), (with_dynamiqs, 24, 3e-7, "Dopri8")
    compare("loss only", gate | lossy, rivals)


def fixed_peers():
    from benchmark_peers import with_dynamiqs, with_qutip

    weak = {
        "device": {"kerr": 1e-4},
        "noise": dict.fromkeys(("loss", "dephasing", "relaxation"), 1e-4),
    }
    compare("fixed, all noise", echoed_gate(6, **weak), [(with_qutip, 20, 2e-7, "vern7")])
    rivals = (with_qutip, 20, 6e-7, "vern7"), (with_dynamiqs, 20, 4e-8, "Dopri8")
    compare("fixed, loss only", echoed_gate(6, noise={"loss": 1e-4}), rivals)


def points():
    timed = EVERYTHING | {"device": EVERYTHING["device"] | PULSE_TIMES}
    for name, config in {
        "(2,2,1), loss and dephasing": code(2) | LOSS_AND_DEPHASING,
        "(2,2,1), everything": code(2) | EVERYTHING,
        "(2,2,1), everything and pulse times": code(2) | timed,
        "(2,2,1), trotter": code(2)
        | LOSS_AND_DEPHASING
        | {"protocol": {"j_measurement": "trotter"}},
        "(3,3,1), everything": code(3) | EVERYTHING,
        "(5,5,1), loss and dephasing": code(5) | LOSS_AND_DEPHASING,
    }.items():
        seconds, megabytes, result = in_own_process("run", config)
        infidelity = 1 - result.entanglement_fidelity
        print(f"{name}: {seconds:.3g} s, {megabytes:.0f} MB, infidelity {infidelity:.1e}")
    seconds, megabytes, played = in_own_process("play", phase_gate(100, 100, **LOSS_AND_DEPHASING))
    lowest = min(np.linalg.eigvalsh(block).min() for block in played.j_blocks)
    print(
        f"a GPG and a rotation on 100 qubits: {seconds:.3g} s, {megabytes:.0f} MB, "
        f"trace off by {abs(played.probability - 1):.0e}, lowest eigenvalue {lowest:.0e}"
    )


def _timed_once(config, threads):
    """With the gates and the kernel compiled."""
    os.environ.update(dict.fromkeys(THREAD_LIMITS, str(threads)))
    os.sched_setaffinity(0, CORES[-threads:])
    compile_experiment(load_config(config).experiment)
    # The kernel's loops are loaded, for small states and for large ones in single precision.
    weak = EVERYTHING | {"noise": {"loss": 1e-4, "relaxation": 1e-4}}
    for qubits, tolerance in ((2, 1e-6), (18, 1e-3)):
        gpg.play(echoed_gate(qubits, wait=0.3 / qubits, tolerance=tolerance, **weak))
    start, result = time.perf_counter(), gpg.run(config)
    return time.perf_counter() - start, _peak_megabytes(), result


def once(name, config, threads=1):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, megabytes, result = pool.submit(_timed_once, config, threads).result()
    print(
        f"{name}: {seconds:.3g} s, {megabytes:.0f} MB, fidelity {result.entanglement_fidelity:.6f} "
        f"± {result.numerical_error:.0e}",
        flush=True,
    )


def laboratory():
    for threads in (1, 2):
        once(f"the laboratory's device on {threads} cores", code(2) | LABORATORY, threads)


def large():
    once("(5,5,1), everything", code(5) | EVERYTHING | {"tolerance": 1e-4})


def _running(config):
    def work():
        result = gpg.run(config)
        infidelity, error = 1 - result.entanglement_fidelity, result.numerical_error
        return f"infidelity {infidelity:.3e} ± {error:.1e}, on {', '.join(result.engines)}"

    return work


def _playing(config):
    """The exported paths, with the noise taken out. They are read before the clock starts."""
    with tempfile.TemporaryDirectory() as folder:
        files = gpg.export(config, folder, state="+i").paths
        quiet = {"noise": {"homodyne_efficiency": 0.7}, "tolerance": 1e-4}
        schedules = [load_schedule(YAML(typ="safe").load(file) | quiet) for file in files]

    def work():
        played = [gpg.play(schedule) for schedule in schedules]
        return f"{len(played)} paths, of probability {sum(one.probability for one in played):.5f}"

    return work


def _sweeping(config):
    axes = {
        "noise.loss": [f"{time} ms" for time in (1, 2, 5, 10, 20)],
        "noise.t2": [f"{time} ms" for time in (0.5, 1, 2, 3, 4)],
    }

    def work():
        found = gpg.sweep(config | {"compile_for": "base", "sweep": axes}, jobs=1)
        fidelities = found.entanglement_fidelity.values
        return f"fidelities from {fidelities.min():.4f} to {fidelities.max():.4f}"

    return work


def _budgeting(config):
    return lambda: f"infidelity {gpg.budget(config).total:.3e}"


def _requiring(config):
    return lambda: gpg.require(config, fidelity=0.99, vary="noise.t2").statement


def _preset(name):
    config = YAML(typ="safe").load(ROOT / f"configs/devices/{name}.yaml")
    return config | {"relative_tolerance": "3%"}


# Each row's config, and what prepares the work that is timed.
REALISTIC = {
    "run": (TARGET, _running),
    "play": (TARGET, _playing),
    "budget": (TARGET, _budgeting),
    "sweep": (TARGET, _sweeping),
    "require": (TARGET, _requiring),
    "teleport": (TARGET | {"protocol": {"recovery": "teleport", "loops": "echoed"}}, _running),
    "nine-qubits": (TARGET | code(3), _running),
    "nine-qubits-quick": (TARGET | code(3) | {"relative_tolerance": "5%"}, _running),
    "strong-noise": (STRONG_NOISE, _running),
    "sivak": (_preset("sivak"), _running),
    "eickbusch": (_preset("eickbusch-2022"), _running),
    "transmons": (_preset("transmons"), _running),
}


def _load_the_trajectories():
    """Loads their compiled loops, on a protocol that shares no pulse with any that is timed."""
    small = load_config(ROOT / "tests/protocol/timed/one-qubit-teleport.yaml", ["tolerance=1e-3"])
    sampled_mean(compile_experiment(small.experiment), small.experiment, affordable=1000)


def _seconds_with_workers():
    """The processor time of this process and of its finished workers, in which a sweep runs."""
    workers = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + workers.ru_utime + workers.ru_stime


def _timed_row(name):
    config, prepare = REALISTIC[name]
    compile_experiment(load_config(config).experiment)
    _load_the_trajectories()
    work, start = prepare(config), _seconds_with_workers()
    outcome, seconds = work(), _seconds_with_workers() - start
    workers = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    return seconds, max(_peak_megabytes(), workers), outcome


def realistic(*names):
    """Each row runs once, in a process of its own."""
    from benchmark_peers import with_qutip

    if unknown := set(names) - set(REALISTIC):
        sys.exit(f"no row {', '.join(unknown)}; there are {', '.join(REALISTIC)}")
    gate = _processor_seconds(with_qutip(YAML(typ="safe").load(GATE), *QUTIP_SETTINGS))[0]
    print(f"QuTiP's ten-qubit gate: {gate:.3g} s", flush=True)
    for name in names or REALISTIC:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, megabytes, outcome = pool.submit(_timed_row, name).result()
        print(
            f"{name}: {seconds:.3g} s, {seconds / gate:.2g} gates, {megabytes:.0f} MB, {outcome}",
            flush=True,
        )


def _repeated_gate(repeats):
    """The rates fall with the length, so that the chance of a jump stays the same."""
    noise = dict.fromkeys(("loss", "dephasing", "relaxation"), 0.01 / repeats)
    gate = echoed_gate(5, photons=16, wait=0.03, noise=noise, tolerance=1e-3)
    schedule = load_schedule(gate | {"pulses": gate["pulses"] * repeats, "ancilla_qubits": 4})
    _load_the_trajectories()
    seconds, played = _processor_seconds(partial(gpg.play, schedule))
    return (
        f"{len(schedule.pulses)} pulses: {seconds:.3g} s, {_peak_megabytes():.0f} MB, "
        f"on {', '.join(played.engines)}"
    )


def long_sequences():
    for repeats in (100, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(_repeated_gate, repeats).result(), flush=True)


def _processor_seconds(call):
    start, result = time.process_time(), call()
    return time.process_time() - start, result


def protocol_peers(stretch=22, noisy_stretch=7, trajectories=2):
    """QuTiP plays only one loop, or with noise one leg, and its time is scaled by the pulses."""
    from benchmark_peers import with_mcsolve, with_sesolve

    experiment = load_config(STEADY_TARGET).experiment
    compiled = compile_experiment(experiment)
    every = list(paths(compiled.cases[0].root))
    in_the_tree = sum(map(len, {step.pulses for path in every for step in path.steps}))
    on_a_path, pulses = min(len(path.pulses) for path in every), every[0].pulses
    first = 1 + next(index for index, pulse in enumerate(pulses) if isinstance(pulse, Insert))
    qubits = compiled.qubits + 1, compiled.ancilla_qubits
    schedule = gpg.Schedule(
        qubits[0],
        [(qubits[0] + 1) ** -0.5] * (qubits[0] + 1),
        pulses[first : first + stretch],
        experiment.device,
        ancilla_qubits=qubits[1],
    )
    print(f"{stretch} pulses, of {on_a_path} on a path and {in_the_tree} in the tree")
    _load_the_trajectories()
    ours, quiet = _processor_seconds(
        partial(gpg.run, STEADY_TARGET | {"noise": {}, "tolerance": 1e-4})
    )
    # Five standard deviations above the brightest coherent state.
    levels = math.ceil(quiet.peak_photons + 5 * math.sqrt(quiet.peak_photons))
    seconds, block = _processor_seconds(with_sesolve(schedule, levels))
    if (error := np.abs(block - gpg.play(schedule).symmetric_block).max()) > 1e-4:
        sys.exit(f"sesolve misses the accuracy: {error:.1e}")
    theirs = 2 * seconds * in_the_tree / stretch
    print(
        f"no noise: sesolve {seconds:.3g} s at {levels} levels with error {error:.0e}, so "
        f"{theirs:.3g} s for two inputs; gpgsim {ours:.3g} s on {', '.join(quiet.engines)}, "
        f"ratio {theirs / ours:.0f}",
        flush=True,
    )
    ours, noisy = _processor_seconds(partial(gpg.run, STEADY_TARGET))
    leg = replace(schedule, pulses=schedule.pulses[:noisy_stretch])
    solve = with_mcsolve(leg, experiment.noise, levels, trajectories)
    each = _processor_seconds(solve)[0] / trajectories * on_a_path / noisy_stretch
    # As if each trajectory's fidelity were 0 or 1.
    fidelity, error = noisy.entanglement_fidelity, noisy.numerical_error
    needed = 9 * fidelity * (1 - fidelity) / error**2
    print(
        f"noise: mcsolve {each:.3g} s a trajectory, so {each * needed:.3g} s for {needed:.2g}; "
        f"gpgsim {ours:.3g} s for the infidelity {1 - fidelity:.2e} ± {error:.1e}, "
        f"ratio {each * needed / ours:.2g}"
    )


def start_up():
    config = ROOT / "configs/protocol.yaml"
    for arguments in (["--help"], ["run", config]):
        print(f"{arguments[0]}: {median_seconds(partial(whole_process, *arguments))[0]:.2f} s")
    with tempfile.TemporaryDirectory() as empty:
        print(f"compiling the kernel: {whole_process('play', GATE, NUMBA_CACHE_DIR=empty):.0f} s")
    os.sched_setaffinity(0, CORES[-2:])
    two = dict.fromkeys(THREAD_LIMITS, "2")
    for g in (2, 3, 5, 7):
        with tempfile.TemporaryDirectory() as empty:
            sizes = "--set", f"code.g={g}", "--set", f"code.n={g}"
            seconds = whole_process("run", config, *sizes, GPGSIM_CACHE=empty, **two)
        print(f"({g},{g},1) from an empty gate cache, on two cores: {seconds:.1f} s")


def arithmetic():
    """A large real matrix product stands for the processor's peak."""
    import numba

    from gpg.engines.arithmetic.tiles import add_matrix_product

    @numba.njit
    def repeat(out, left, right, levels, times):
        row = 2 * levels
        for _ in range(times):
            add_matrix_product(out, 0, row, left, 0, row, right, 0, row, levels, levels, levels)

    large = np.ones((2000, 2000))
    peak = 2 * len(large) ** 3 / median_seconds(lambda: large @ large)[0] / 1e9
    print(f"BLAS on 2000×2000: {peak:.1f} GFLOP/s")
    for levels in (8, 16, 48):
        matrices, times = np.ones((3, 2 * levels**2)), 10**8 // levels**3
        seconds = median_seconds(partial(repeat, *matrices, levels, times), budget=0.5)[0]
        rate = 8 * levels**3 * times / seconds / 1e9
        print(f"inner loop at {levels} levels: {rate:.1f} GFLOP/s, {rate / peak:.0%} of that")


def scaling():
    """Draws docs/performance.png."""
    from gpg.plots.style import COLOURS, MARKERS, PAGE_WIDTH, new_figure, paper_style

    kernel = {"noise": LOSS_AND_DEPHASING["noise"] | {"relaxation": 1e-4}, "device": {"kerr": 1e-5}}
    brightness = (10, 100, 900)

    def echoed(qubits, photons):
        return echoed_gate(qubits, photons, 1 / qubits / math.sqrt(photons), **kernel)

    curves = (
        ("closed form", partial(phase_gate, **LOSS_AND_DEPHASING), (4, 10, 20, 40, 100, 150)),
        ("kernel", partial(phase_gate, **kernel), (4, 10, 20, 40, 100)),
        ("kernel, fixed coupling", echoed, (4, 10, 20, 40)),
    )
    with paper_style():
        figure = new_figure(PAGE_WIDTH, 4.6)
        panels = figure.subplots(2, 2, sharex="col", sharey="row")
        for (name, schedule, sizes), colour, marker in zip(curves, COLOURS, MARKERS, strict=False):
            by_qubits = [(qubits, 100) for qubits in sizes]
            by_photons = [(10, photons) for photons in brightness]
            for column, gates in enumerate((by_qubits, by_photons)):
                costs = [in_own_process("play", schedule(*gate))[:2] for gate in gates]
                for gate, (seconds, megabytes) in zip(gates, costs, strict=True):
                    print(f"{name}, (qubits, photons) {gate}: {seconds:.3g} s, {megabytes:.0f} MB")
                for axes, values in zip(panels[:, column], np.transpose(costs), strict=True):
                    across = [gate[column] for gate in gates]
                    axes.loglog(across, values, color=colour, marker=marker, label=name)
                    axes.grid(visible=True)
        panels[0, 0].set_ylabel("time (s)")
        panels[1, 1].legend(loc="upper left")
        for axis, ticks in (
            (panels[1, 0].xaxis, [4, 10, 30, 100]),
            (panels[1, 0].yaxis, [100, 300, 1000]),
        ):
            axis.set_ticks(ticks, map(str, ticks))
            axis.set_ticks([], minor=True)
        panels[1, 0].set(xlabel="qubits, at |α|² = 100", ylabel="process memory (MB)")
        panels[1, 1].set_xlabel("photons |α|², on 10 qubits")
        figure.savefig(ROOT / "docs/performance.png", dpi=130)


if __name__ == "__main__":
    every = (
        *(peers, fixed_peers, protocol_peers, realistic, long_sequences, points, laboratory, large),
        *(start_up, arithmetic, scaling),
    )
    sections = {one.__name__: one for one in every}
    chosen = [argument.replace(",", ":").split(":") for argument in sys.argv[1:] or sections]
    if unknown := {name for name, *_ in chosen} - set(sections):
        sys.exit(f"no section {', '.join(unknown)}; there are {', '.join(sections)}")
    if any(rows and name != "realistic" for name, *rows in chosen):
        sys.exit("only the section realistic has rows to choose from")
    for name, *rows in chosen:
        os.sched_setaffinity(0, CORES[-1:])  # No setting stops all JAX's threads.
        print(f"## {name}", flush=True)
        sections[name](*rows)

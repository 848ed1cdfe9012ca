"""Refuses pulse times and readings that the controller or the detector could not play."""

from gpg.config.document import Problem
from gpg.config.limits import MAX_MAGNITUDE
from gpg.gates.timing import TICK_TOLERANCE, is_on_clock, playable
from gpg.model.device import TIME_KEYS, Device
from gpg.protocol.experiment import Experiment

# No gate twists far enough with fewer photons.
_FEWEST_PHOTONS = 1.5


def check_limits(experiment: Experiment) -> None:
    """Raises Problem, with the key and the cause."""
    device = experiment.device
    _check_times(device)
    if (photons := playable(device).max_photons) < min(device.max_photons, _FEWEST_PHOTONS):
        cause = (
            f"is too weak for any gate: at {device.max_drive / abs(device.chi):.3g} times chi, a "
            f"displacement reaches only {photons:.2g} photons before the coupling has turned them"
        )
        raise Problem(cause, "device", "max_drive")
    if device.readout_port and not device.readout_time:
        cause = "needs a device.readout_time, during which the light escapes through the port"
        raise Problem(cause, "device", "readout_port")
    protocol, kind = experiment.protocol, experiment.kind
    keeps_state = kind == "syndrome" or (kind == "protocol" and protocol.recovery == "none")
    if protocol.readout == "count" and keeps_state:
        which = "`experiment: syndrome`" if kind == "syndrome" else "`recovery: none`"
        cause = f"a count destroys the data's state, but every reading of {which} must keep it"
        raise Problem(cause, "protocol", "readout")


def _check_times(device: Device) -> None:
    if 0 < device.clock < (finest := 1 / MAX_MAGNITUDE):
        raise Problem(f"must be 0 or at least {finest:g}", "device", "clock")
    for key in (*TIME_KEYS, "feedback_time") if device.clock else ():
        if not is_on_clock(device, time := getattr(device, key)):
            ticks = time / device.clock
            cause = f"must be a whole number of ticks of device.clock, but is {ticks:.12g}"
            raise Problem(cause, "device", key)
    for key in ("displacement_time", "rotation_time"):
        if 0 < (time := getattr(device, key)) < device.shortest_pulse * (1 - TICK_TOLERANCE):
            share = time / device.shortest_pulse
            cause = f"must not be below device.shortest_pulse, but is {share:.7g} times that"
            raise Problem(cause, "device", key)

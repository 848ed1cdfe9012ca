"""The refusal of a pulse that needs too many steps."""

from gpg.errors import InputError

MOST_STEPS = 1_000_000


def too_many_steps(duration: float | None) -> InputError:
    pulse = f"a pulse of duration {duration:g}" if duration else "a rotation"
    return InputError(
        f"{pulse} needs more than {MOST_STEPS:,} steps: it is far too long for device.chi, "
        "device.kerr, a detuning or a rate under noise. Check their units"
    )

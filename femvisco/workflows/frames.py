"""At which rows a run writes its fields and its energies."""

import bisect
import math

from femvisco.fem.timeline import Timeline

_FRAMES = 20  # written when the case does not say how often
_ENERGY_ROWS = 64  # for each doubling of the number of steps


def is_frame(timeline: Timeline, every: int | None, step: int, previous: float, t: float) -> bool:
    """Whether the row that has gone from `previous` to t has a frame.

    Adaptive steps are not known beforehand. They get a frame in each twentieth of the run, and in each decade.
    """
    if every is not None:
        return every > 0 and step % every == 0
    asked = bisect.bisect_left(timeline.times, t * (1 - 1e-10)) < bisect.bisect_right(timeline.times, t * (1 + 1e-10))
    if step == 0 or asked:
        return True
    if timeline.fixed:
        return step % max(1, timeline.count // _FRAMES) == 0
    parts = [math.floor(_FRAMES * time / timeline.end + 1e-9) for time in (previous, t)]
    return parts[0] != parts[1] or (previous > 0 and math.floor(math.log10(previous)) != math.floor(math.log10(t)))


def has_energy_row(step: int) -> bool:
    """Stored energy takes a pass over all points, so a long run gets it at ever fewer rows."""
    return step % (1 << max(0, (step // _ENERGY_ROWS).bit_length() - 1)) == 0

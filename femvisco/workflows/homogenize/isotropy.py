"""The option ``--isotropic`` of ``homogenize`` and ``export``."""

from femvisco.console import echo, warn
from femvisco.display import percent
from femvisco.laws.linear.base import LinearLaw
from femvisco.parallel import on_root

_MOST_NOISE = 0.3  # a rule of thumb: a larger difference is taken to be real


def isotropic_part[L: LinearLaw](law: L, tolerance: float) -> L:
    """The mean of a law over all rotations. It says how much that leaves out."""
    from femvisco.micro.reduce.ensemble import isotropic_law

    if law.components == 1:
        return law
    isotropic, difference = on_root(lambda: isotropic_law(law, tolerance))
    text = f"differs from its isotropic part by up to {percent(difference)}, which --isotropic leaves out."
    if difference > _MOST_NOISE:
        warn(f"the law {text} That is more than sampling noise. Export the whole law with --to umat, or raise count.")
    else:
        echo(f"The law {text}")
    return isotropic  # type: ignore[return-value]

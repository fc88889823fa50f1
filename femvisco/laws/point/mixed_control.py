"""A step under mixed control: some stresses are prescribed instead of strains, as in creep or plane stress."""

from collections.abc import Sequence

import numpy as np

from femvisco.arrays import Array
from femvisco.laws.interface import Guess, Law, Update
from femvisco.laws.newton import Iterate, apply, invert, solve_points, stress_noise


def mixed_update(
    law: Law, strain: Array, strain_rate: Array, state: Array, dt: float, free: Sequence[int], stress: Array,
    guess: Guess | None = None, *, tangent: bool = True,
) -> tuple[Array, Array, Update]:  # fmt: skip
    """Step `law`, and solve for the strain components `free` so that their stresses equal `stress`.

    For the free components, `strain` and `strain_rate` hold a first guess. The two must be consistent with each other.
    `guess` is one of the new state.

    Returns:
        The strain, its rate, and the update. The tangent is statically condensed: its free rows and columns are zero.
    """
    free, near = list(free), guess or Guess(state)
    if not free:
        return strain, strain_rate, law.update_near(near, strain, strain_rate, state, dt, tangent)
    if solver := law.mixed_solver:
        found, update = solver.update_mixed(near, strain, strain_rate, state, dt, free, stress, tangent)
        slopes = None if update.tangent is None else _condensed(update.tangent, free)[0]
        return found, strain_rate + (found - strain) / dt, update._replace(tangent=slopes)
    spread, near = np.eye(law.components)[free], Guess(near.state)  # this iteration needs exact stresses

    def evaluate(extra_rate: Array) -> Iterate[tuple[Array, Array, Update, Array]]:
        moved, rate = strain + dt * extra_rate @ spread, strain_rate + extra_rate @ spread
        update = law.update_near(near, moved, rate, state, dt, True)
        assert update.tangent is not None
        # A linear law has one tangent for all points, so only one matrix is inverted.
        slopes = update.tangent[:1] if law.linear and law.uniform else update.tangent
        condensed, compliance = _condensed(slopes, free)
        residual = update.stress[:, free] - stress
        noise = stress_noise(law.precision, update.stress, slopes, moved, strain) + law.resolution
        result = moved, rate, update, np.broadcast_to(condensed, update.tangent.shape)
        return Iterate(np.linalg.norm(residual, axis=1), noise, -apply(compliance, residual) / dt, result)

    strain, strain_rate, update, slopes = solve_points(
        evaluate, np.zeros((len(strain), len(free))), linear=law.linear, what="the strain under the given stress"
    )
    return strain, strain_rate, update._replace(tangent=slopes)


def _condensed(tangent: Array, free: list[int]) -> tuple[Array, Array]:
    """The tangent with given stresses in the `free` components, and the compliance of those components."""
    compliance = invert(tangent[:, free][:, :, free])
    return tangent - tangent[:, :, free] @ compliance @ tangent[:, free], compliance

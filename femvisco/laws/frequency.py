"""The complex modulus of any linear law, whether or not it offers its matrices."""

import numpy as np

from femvisco.arrays import Array
from femvisco.laws.heated import Heated
from femvisco.laws.interface import Law
from femvisco.laws.rotated import Rotated


def complex_modulus(law: Law, s: complex) -> Array:
    """Stress over strain for the motion exp(st), (components, components).

    A law whose axes vary in space gives it in its own axes.
    """
    if isinstance(law, Heated):
        return complex_modulus(law.law, s / float(law.pace(law.conditions)))
    if isinstance(law, Rotated):
        own = complex_modulus(law.law, s)
        return law.turn @ own @ law.turn.T if law.turn.ndim == 2 else own
    return law.system.complex_modulus(s) if law.system else steady_state(law, s)[0]


def steady_state(law: Law, s: complex) -> tuple[Array, Array]:
    """The stress and the state of a linear law for each unit strain times exp(st): each (size, components).

    The law's step is a linear map, which unit inputs show. The motion is a step of any length h from the base
    (1 − hs) ξ, so ξ follows from one linear equation.
    """
    size, h = law.components, 1 / abs(s)
    strain, rate, state = np.hsplit(np.eye(2 * size + law.state_size), [size, 2 * size])
    update = law.update(strain, rate, state, h)
    outputs = np.hstack([update.stress, update.state]).T
    driven, carried = outputs[:, :size] + s * outputs[:, size : 2 * size], (1 - h * s) * outputs[:, 2 * size :]
    states = np.linalg.solve(np.eye(law.state_size) - carried[size:], driven[size:])
    return driven[:size] + carried[:size] @ states, states

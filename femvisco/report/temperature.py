"""The picture of a law against temperature, as a dynamic mechanical analyser (DMA) would measure it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.linear import LinearLaw
from femvisco.laws.shifts import Shift
from femvisco.laws.thermal import Expansion, thermal_of

_OMEGA = 2 * np.pi  # 1 Hz
_REACH = 200.0  # degrees on either side of the reference temperature
_NAMES = ("E_x", "E_y", "E_z", "G_yz", "G_xz", "G_xy")


def has_picture(law: LinearLaw) -> bool:
    """Whether the law has a shift over some range, or an expansion with memory."""
    shift, expansion = _drawable(law)
    return bool(shift or expansion)


def draw_temperature(figure: Figure, law: LinearLaw) -> None:
    """Storage modulus and tan δ at 1 Hz against temperature, and the thermal expansion against time."""
    shift, expansion = _drawable(law)
    count = 2 * bool(shift) + bool(expansion)
    figure.set_size_inches(1.5 + 3.5 * count, 3.8)
    panels = figure.subplots(1, count, squeeze=False)[0]
    if shift:
        _sweep(panels[0], panels[1], law, shift)
    if expansion:
        t = np.geomspace(0.01 / expansion.rates.max(), 100 / expansion.rates.min(), 300)
        strains = mandel.to_plain(expansion.instantaneous - np.expm1(-np.outer(t, expansion.rates)) @ expansion.strains)
        for k in np.flatnonzero(np.abs(strains).max(axis=0) > 1e-3 * np.abs(strains).max()).tolist():
            panels[-1].plot(t, 1e6 * strains[:, k], label=mandel.NAMES[k], **_style(k))
        at = f" at {own.reference_temperature:g} °C" if (own := thermal_of(law).shift) else ""
        panels[-1].set(title=f"Expansion{at}", xscale="log", xlabel="time since the warming", ylabel="10⁻⁶ / K")
    for axes in panels if law.components > 1 else ():
        axes.legend()


def _drawable(law: LinearLaw) -> tuple[Shift | None, Expansion | None]:
    shift, expansion = thermal_of(law).shift, thermal_of(law).expansion
    return shift if shift and np.ptp(shift.span) else None, expansion if expansion and len(expansion.rates) else None


def _sweep(storage: Axes, loss: Axes, law: LinearLaw, shift: Shift) -> None:
    middle, (slowest, fastest) = shift.reference_temperature, law.relaxation.rate_range()
    temperature = np.linspace(max(shift.span[0], middle - _REACH, -200), min(shift.span[1], middle + _REACH), 2001)
    omega = _OMEGA / shift.pace(temperature)
    if (active := (omega > slowest / 300) & (omega < 300 * fastest)).sum() > 10:
        temperature, omega = temperature[active], omega[active]
    moduli = _engineering_moduli(law.relaxation(1j * omega))
    for k, modulus in enumerate(moduli.T):
        if modulus.real.min() > 0:
            storage.plot(temperature, modulus.real, label=_NAMES[k], **_style(k))
            loss.plot(temperature, modulus.imag / modulus.real, label=_NAMES[k], **_style(k))
    storage.set(title="Storage modulus at 1 Hz", xlabel="temperature, °C", yscale="log")
    loss.set(title="tan δ at 1 Hz", xlabel="temperature, °C")


def _engineering_moduli(stiffness: Array) -> Array:
    """Young's and shear moduli, (frequencies, components); zero where the material is slack."""
    size, compliance = stiffness.shape[-1], np.linalg.pinv(stiffness, 1e-13)
    carried = np.abs(np.einsum("sij,sji->si", stiffness, compliance) - 1) < 1e-3
    return carried / mandel.WEIGHTS[:size] ** 2 / np.where(carried, np.einsum("sii->si", compliance), 1.0)


def _style(component: int) -> dict:
    """Equal curves stay visible through their dashes."""
    return {"linestyle": ["-", "--", ":"][component % 3], "linewidth": 1.8, "color": f"C{component}"}

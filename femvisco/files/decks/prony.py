"""The Prony cards of Abaqus and ANSYS, which hold isotropic laws without a lone dashpot."""

from dataclasses import dataclass

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.laws import mandel
from femvisco.laws.relaxation import Relaxation
from femvisco.micro.reduce.truncation import frequencies, relative_error

_ISOTROPY = 1e-5  # the relative change of the complex modulus that making it isotropic may cause
_ROUNDING = 1e-12
_ALTERNATIVE = "Export it with --to umat instead"


@dataclass(frozen=True, eq=False)
class _Card:
    """G(t) = G₀ (1 − Σ shear (1 − exp(−t / times))), and K(t) likewise. The moduli are instantaneous."""

    modulus: float
    poisson: float
    times: Array
    shear: Array
    bulk: Array


def abaqus_deck(law: Relaxation, name: str, comments: list[str]) -> str:
    """``*MATERIAL``, ``*ELASTIC`` and ``*VISCOELASTIC, TIME=PRONY``."""
    card = _card(law)
    if max(card.shear.sum(), card.bulk.sum()) > 1 - 100 * _ROUNDING:
        raise InputError(
            "this law is a fluid, and Abaqus's Prony series is for solids with a long-term modulus. "
            f"{_ALTERNATIVE}, or give it a small long_term_modulus."
        )
    lines = [*(f"** {comment}" for comment in comments), f"*MATERIAL, NAME={name}"]
    lines += ["*ELASTIC, MODULI=INSTANTANEOUS" if len(card.times) else "*ELASTIC"]
    lines += [_numbers(card.modulus, card.poisson)]
    if len(card.times):
        lines += ["*VISCOELASTIC, TIME=PRONY", *map(_numbers, card.shear, card.bulk, card.times)]
    return "\n".join(lines) + "\n"


def ansys_deck(law: Relaxation, number: int, comments: list[str]) -> str:
    """``MP`` and ``TB,PRONY`` commands for the material `number`."""
    card = _card(law)
    lines = [f"! {comment}" for comment in comments]
    lines += [f"MP,EX,{number},{_numbers(card.modulus)}", f"MP,PRXY,{number},{_numbers(card.poisson)}"]
    for option, ratios in (("SHEAR", card.shear), ("BULK", card.bulk)):
        # Rounding must not carry the sum of a fluid's ratios past 1.
        ratios = ratios * (1 - _ROUNDING) if ratios.sum() > 1 - _ROUNDING else ratios
        pairs = [(ratio, time) for ratio, time in zip(ratios, card.times, strict=True) if ratio]
        if pairs:
            lines.append(f"TB,PRONY,{number},1,{len(pairs)},{option}")
            lines += [f"TBDATA,{2 * i + 1},{_numbers(*pair, gap='')}" for i, pair in enumerate(pairs)]
    return "\n".join(lines) + "\n"


def _numbers(*values: float, gap: str = " ") -> str:
    """Thirteen digits, so that no number is longer than 20 characters."""
    return f",{gap}".join(f"{value:.12E}" for value in values)


def _card(law: Relaxation) -> _Card:
    if law.components == 1:
        raise InputError(
            "this is the law of a bar, and the format needs a solid. Give Poisson's ratio with --poisson, "
            "or as poisson in the card."
        )
    if law.viscosity.any():
        raise InputError(
            "this law has a dashpot on its own, as Kelvin-Voigt has, so its instantaneous modulus is "
            f"infinite and no Prony series holds it. {_ALTERNATIVE}."
        )
    bulk, shear = (
        Relaxation.scalar(np.vdot(shape, law.long_term), 0.0, law.rates, np.tensordot(law.branches, shape))
        for shape in (mandel.VOLUMETRIC / 3, mandel.DEVIATORIC / 10)
    )
    isotropic = bulk.times(3 * mandel.VOLUMETRIC) + shear.times(2 * mandel.DEVIATORIC)
    s = frequencies(law)
    if (error := relative_error(isotropic(s), law(s)).max()) > _ISOTROPY:
        raise InputError(
            f"this law is anisotropic (its isotropic part is {100 * error:.3g} % off), and the format "
            f"lets only a bulk and a shear modulus relax. {_ALTERNATIVE}."
        )
    k, g = bulk.instantaneous.item(), shear.instantaneous.item()
    if min(k, g) <= _ROUNDING * max(k, g):
        raise InputError(f"this law has no bulk or no shear modulus, and the format needs both. {_ALTERNATIVE}.")
    # Homogenization splits a branch into ranks whose rates differ by rounding.
    order = np.argsort(law.rates)
    firsts = np.flatnonzero(np.diff(np.log(law.rates[order]), prepend=-np.inf) > 1e-9)
    rates = law.rates[order][firsts]
    moduli = np.add.reduceat(np.column_stack([part.branches.ravel()[order] for part in (shear, bulk)]), firsts)
    ratios = np.where(moduli > _ROUNDING * moduli.max(axis=1, keepdims=True), moduli / (g, k), 0.0)
    kept = np.flatnonzero(ratios.any(axis=1))[::-1]
    return _Card(9 * k * g / (3 * k + g), (3 * k - 2 * g) / (6 * k + 2 * g), 1 / rates[kept], *ratios[kept].T)

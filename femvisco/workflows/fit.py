"""``fit``: a Prony series from a measured master curve."""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from femvisco.console import say, warn
from femvisco.errors import InputError
from femvisco.files.cards import write_material
from femvisco.files.storage import PathLike, require_writable, write_file
from femvisco.files.tables.curves import read_curve
from femvisco.files.tables.table import name_of
from femvisco.laws import mandel
from femvisco.laws.linear import Prony
from femvisco.learn.prony import Curve, fit_prony
from femvisco.parallel import collective, on_root

_POOR = 0.05  # an RMS error above this draws a warning, whatever was asked for
_MODULI = {"E": "Young's modulus E", "G": "shear modulus G", "": "modulus"}


@collective
def fit(
    curve: PathLike | Mapping[str, ArrayLike],
    output: PathLike | None = None,
    *,
    terms: int | None = None,
    tolerance: float = 0.01,
    poisson: float | None = None,
    modulus: str | None = None,
    frequency_unit: str | None = None,
    plot: bool = True,
) -> Prony:
    """Fit a Prony series with non-negative moduli and free relaxation times, by relative least squares.

    Args:
        curve: A table, or a dictionary of its columns: ``t`` and ``E_relax``, or ``f``, ``E_storage`` and
            ``E_loss``; or the same with G.
        output: The card to write, if any.
        terms: The most terms to use. By default, the fewest that reach `tolerance`.
        tolerance: The root mean square of the relative errors to aim for. Each decade has the same weight.
        poisson: A constant Poisson's ratio, which makes the law a solid. G then becomes Young's modulus.
        modulus: What was measured, where the header does not tell.
        frequency_unit: "Hz" or "rad/s", where the header does not tell.
        plot: Whether to draw the fit and its residuals beside `output`, as a PNG file.
    """
    symbol = (modulus or "").upper()
    if symbol not in _MODULI:
        raise InputError(f'--modulus "{modulus}" is not known. Give E for tension or bending, G for shear.')
    if terms is not None and (terms < 1 or terms != int(terms)):
        raise InputError(f"terms = {terms} is not allowed. Give a whole number from 1, or leave it out.")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance = {tolerance:g} is not allowed. Give a relative error, such as 0.01 for 1 %.")
    mandel.unit_stiffness(poisson)
    card = None if output is None else Path(output)
    if card is not None:
        if card.suffix.casefold() in (".png", ".pt"):
            raise InputError(f"{card}: a fit is written as a card. Give a name that ends in .toml.")
        require_writable(card, inputs=[curve])
        if plot:
            require_writable(card.with_suffix(".png"), inputs=[curve])

    source = name_of(curve)
    data = read_curve(curve, modulus=symbol, frequency_unit=frequency_unit or "")
    if not data.symbol:
        question = f"{source}: is this Young's modulus or the shear modulus? Give --modulus E or --modulus G."
        if poisson is not None:
            raise InputError(question)
        warn(f"{question} The card holds it as it is, and a bar will take it for E.")
    series, least = on_root(lambda: fit_prony(data, terms and int(terms), tolerance))
    summary = _summary(data, series)
    say("\n".join(summary))
    _warn_of_doubts(data, series, least, tolerance if terms is None else None)

    law, meaning = series, "The moduli are those of the curve."
    if poisson is not None:
        factor = 2 * (1 + poisson) if data.symbol == "G" else 1.0
        branches = [factor * branch for branch in series.branch_moduli]
        law = Prony(factor * series.long_term_modulus, branches, series.relaxation_times, poisson)
        meaning = "The moduli are Young's, E = 2 (1 + poisson) G." if data.symbol == "G" else meaning
    elif data.symbol == "G":
        meaning = "The moduli are shear moduli: name this card as the shear of an isotropic card."
        warn(f"{meaning} For Young's moduli and a solid, give --poisson.")
    if card is not None:
        write_material(law, card, comment="\n".join([f"Fitted to {Path(source).name}.", *summary, meaning]))
        if plot:
            on_root(lambda: _draw(data, series, summary[0], card.with_suffix(".png")))
        say(f"Wrote {card}" + (f" and {card.with_suffix('.png')}." if plot else "."))
    return law


def _errors(data: Curve, series: Prony) -> dict[str, tuple[float, float]]:
    """The RMS by decade, and the largest relative error, of each part of the curve that has values."""
    errors = {}
    for part, row in zip(data.parts, data.residuals(series), strict=True):
        if (given := np.isfinite(row)).any():
            errors[part] = np.sqrt(np.average(row[given] ** 2, weights=data.shares[given])), np.abs(row[given]).max()
    return errors


def _summary(data: Curve, series: Prony) -> list[str]:
    count, unit = len(series.branch_moduli), f" {data.unit}".rstrip()
    return [
        f"{count} term{'s' * (count != 1)}: {data.symbol or 'the modulus'} is "
        f"{series.relaxation_modulus(0):.5g}{unit} at once and "
        f"{series.long_term_modulus:.5g}{unit} in the long term.",
        *(
            f"Relative error of the {part} modulus: {100 * rms:.3g} % RMS, {100 * largest:.3g} % at most."
            for part, (rms, largest) in _errors(data, series).items()
        ),
    ]


def _warn_of_doubts(data: Curve, series: Prony, least: float, tolerance: float | None) -> None:
    worst = max(rms for rms, _ in _errors(data, series).values())
    if worst > _POOR and least < _POOR / 2:
        warn(f"the fit is poor. More terms would bring its error down to {100 * least:.2g} % RMS.")
    elif worst > _POOR:
        cause = "the storage and loss moduli contradict each other" if len(data.parts) == 2 else "the data scatter"
        warn(
            f"the fit is poor, and no Prony series does better than {100 * least:.3g} % RMS: {cause}. "
            "Check the shift factors of the master curve."
        )
    elif tolerance is not None and least > tolerance:
        warn(
            f"no Prony series reaches the tolerance of {100 * tolerance:g} %: the data scatter by "
            f"{100 * least:.2g} % RMS about the best. These are the fewest terms that come close to it."
        )
    highest, lowest = np.nanmax(data.values[0]), np.nanmin(data.values[0])
    if series.relaxation_modulus(0) > 1.5 * highest:
        warn(f"the instantaneous modulus is extrapolated: the curve rises only to {highest:.5g}.")
    flows = data.values[1, 0] > data.values[0, 0] if len(data.parts) == 2 else lowest < 0.05 * highest
    if series.long_term_modulus == 0 and not flows:
        warn(
            f"the long-term modulus of zero is extrapolated: the curve falls only to {lowest:.5g}. "
            "Trust the law within the measured range only."
        )


def _draw(data: Curve, series: Prony, title: str, path: Path) -> None:
    from femvisco.report.figures import png
    from femvisco.report.fit import draw_fit

    shown = data.x > 0
    x = np.geomspace(data.x[shown][0], data.x[-1], 1000)
    unit = f" ({data.unit})" if data.unit else ""
    drawing = functools.partial(
        draw_fit,
        parts=data.parts,
        measured=(data.x[shown], data.values[:, shown]),
        fitted=(x, data.predicted(series, x)),
        residuals=data.residuals(series)[:, shown],
        labels=("angular frequency (rad/s)" if data.is_dynamic else "time", _MODULI[data.symbol] + unit),
        title=title,
    )
    write_file(path, png(drawing))

"""Giving columns their roles from ``--column``, or from their positions in a file without a header."""

import re
from collections.abc import Sequence
from dataclasses import replace

from femvisco.display import shortened
from femvisco.errors import InputError
from femvisco.files.schema import show
from femvisco.files.tables import units
from femvisco.files.tables.names import Meaning, Vocabulary, bare, by_unit, identify, simplified, unit_suffix
from femvisco.files.tables.selection import Selection
from femvisco.files.tables.table import Column

type Orders = Sequence[Sequence[str]]


def meaning_of(role: str, vocabulary: Vocabulary) -> Meaning:
    """The meaning of a role in ``--column``. A role may be any name that a header may have, with or without a unit."""
    meaning = identify(role, vocabulary)
    key = next((key for key in vocabulary if simplified(key) == bare(role)), meaning.key)
    if key is None:
        roles = ", ".join(key for key in vocabulary if not re.search(" |_[xyz]{2}", key))
        raise InputError(f"a column cannot have the role {show(role)} here. Roles: {roles}.")
    is_ratio = meaning.unit and units.is_plain(meaning.unit) and vocabulary[key].kind == units.RATIO
    return Meaning(key, units.RATIO if is_ratio else meaning.unit)


def matches(name: str | int, labels: Sequence[str], numbers: Sequence[int]) -> list[int]:
    """The indices of the `labels` that `name` refers to.

    The name is compared exactly, then without letter case and punctuation, and then with the labels without their
    units. If none of these matches, it is compared with the `numbers`.
    """
    if isinstance(name, str):
        for form in (str, simplified, bare):
            wanted = name if form is str else simplified(name)
            if wanted and (found := [i for i, label in enumerate(labels) if form(label) == wanted]):
                return found
    return [i for i, number in enumerate(numbers) if str(number) == str(name).strip()]


def assigned(columns: list[Column], vocabulary: Vocabulary, selection: Selection) -> tuple[list[Column], str]:
    """Give the columns the roles that the user names. The second result is an error message if one is not found."""
    columns = list(columns)
    for role, name in selection.columns.items():
        key, unit, _ = meaning_of(role, vocabulary)
        chosen = matches(name, [column.label for column in columns], [column.number for column in columns])
        if not chosen:
            listed = ", ".join(shortened((f"{column.number} {show(column.label)}" for column in columns), 60))
            other = f" If it is in another file, write --column FILE:{role}={name}." if selection.prefix else ""
            return columns, f"it has no column {show(name)}. Give one of these names or numbers: {listed}.{other}"
        for i, column in enumerate(columns):
            is_same_quantity = _part(column.key) == _part(key)
            if column.role and (i in chosen or is_same_quantity):
                raise InputError(f"{show(column.role)} and {show(role)} name the same column or quantity. Remove one.")
            if i in chosen:
                own = unit or column.unit or unit_suffix(column.label, vocabulary[key or ""].kind)
                if is_same_quantity and key == _part(key):  # a G' with the role "storage" stays a shear modulus
                    columns[i] = replace(column, unit=own, rank=0, role=role)
                else:
                    columns[i] = replace(column, key=by_unit(key, own), unit=own, rank=0, role=role)
            elif is_same_quantity:
                columns[i] = replace(column, key=None)
    return columns, ""


def by_position(columns: list[Column], orders: Orders) -> tuple[list[Column], str]:
    """Give roles to columns without names, by the first of the `orders` that fits.

    An order that ends in "..." allows more columns. The second result tells the user what was assumed.
    """
    for order in orders:
        keys = [key for key in order if key != "..."]
        suits = len(columns) == len(keys) or ("..." in order and len(columns) > len(keys))
        pairs = list(zip(columns, [*keys, *[None] * len(columns)], strict=False))
        if suits and all(_part(column.key) == key for column, key in pairs if column.key):
            rest = ", and the others are not read" if len(columns) > len(keys) else ""
            return [replace(c, key=c.key or key) for c, key in pairs], f"they are read as {', '.join(keys)}{rest}"
    keys = [column.key or "" for column in columns]
    if any(keys) and not keys[0] and not {"t", "frequency"} & set(keys):
        return [replace(columns[0], key=orders[0][0]), *columns[1:]], f"the first is read as {orders[0][0]}"
    return columns, ""


def _part(key: str | None) -> str | None:
    """A key without its E or G, such as the "storage" of "E storage"."""
    return key and key.split()[-1]

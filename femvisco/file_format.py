"""The version number that every stored card, dataset, law, summary and checkpoint has."""

import json

from femvisco.errors import InputError

FORMAT = 1


def require_format(version: object) -> None:
    """Refuse a stored file of a format that this release does not know."""
    if version != FORMAT or isinstance(version, bool):
        raise InputError(
            f"format = {json.dumps(version, default=str):.60}, but this version of femvisco reads format {FORMAT}. "
            "If a newer version wrote the file, upgrade femvisco."
        )

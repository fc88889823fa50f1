"""The name that a user probably meant, when the typed one is not known."""

import re
from collections.abc import Iterable

# These are spelt alike and mean different things, so one is never offered for the other.
_DIFFERENT = [{"viscoelastic", "viscoplastic"}, {"traction", "fraction"}, {"model", "modes"}]
_LENGTH_FOR_ONE_TYPO, _LENGTH_FOR_TWO_TYPOS = 3, 10
_SHORTEST_START = 4


def likely_meant(word: str, choices: Iterable[str]) -> str | None:
    """The one choice that `word` probably stands for, or None if there is none or there are several.

    Case, hyphens, underscores and spaces do not count. A typo is a letter that is added, left out, replaced or swapped
    with the next. If typos do not explain the word, it may be the start of a choice, as ``disp`` is of
    ``displacement``.
    """
    pairs = {choice: _comparable(word, choice) for choice in choices}
    pairs = {choice: pair for choice, pair in pairs.items() if set(pair) not in _DIFFERENT}
    typos = {choice: count for choice, pair in pairs.items() if (count := _typos(*pair)) is not None}
    best = [choice for choice, count in typos.items() if count == min(typos.values())]
    best = best or [choice for choice, (a, b) in pairs.items() if len(a) >= _SHORTEST_START and b.startswith(a)]
    return best[0] if len(best) == 1 else None


def _comparable(word: str, choice: str) -> tuple[str, str]:
    """Both names without case, separators or a file suffix. A suffix would make short names look long and alike."""
    suffix = choice[choice.rindex(".") :].casefold() if "." in choice else ""
    first, second = (re.sub(r"[-_ ]", "", name.casefold().removesuffix(suffix)) for name in (word, choice))
    return first if second.endswith("ratio") else first.removesuffix("ratio"), second  # as in poisson_ratio


def _typos(a: str, b: str) -> int | None:
    """The number of typos between two names; None if it is too large, or if they have different numbers in them."""
    length = min(len(a), len(b))
    allowed = (length >= _LENGTH_FOR_ONE_TYPO) + (length >= _LENGTH_FOR_TWO_TYPOS)
    if abs(len(a) - len(b)) > allowed:
        return None
    numbers = re.findall(r"\d+", a), re.findall(r"\d+", b)
    if all(numbers) and numbers[0] != numbers[1]:
        return None
    return next((count for count in range(allowed + 1) if _within(a, b, count)), None)


def _within(a: str, b: str, typos: int) -> bool:
    """Whether this many typos turn `a` into `b`: the distance of Damerau, Commun. ACM 7 (1964) 171-176."""
    if a == b or not typos:
        return a == b
    same = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    a, b = a[same:], b[same:]
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:])] + [(a[2:], b[2:])] * (a[:2] == b[:2][::-1])
    return any(_within(x, y, typos - 1) for x, y in rests)

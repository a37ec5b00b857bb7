"""Words that plainly mean the same, and sites whose words do not seem to."""

import hashlib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from .cells import NumberStyle, is_number, listing, name_key

TRUTHS = {"false": 0.0, "true": 1.0}
_WHOLE = re.compile(r"\+?(-?(?:0|[1-9]\d*))(?:[.,]0*)?")  # 007 is a code, not a number
_BINARY = {"0": "0", "1": "1", "false": "0", "true": "1", "f": "0", "t": "1"}


def _key(word: str) -> str:
    if match := _WHOLE.fullmatch(word):
        return match[1]
    return word.lower() if word.lower() in TRUTHS else word


def key_of(word: str) -> float:
    """A number above 0 that stands for the word, and is the same on every rank."""
    digest = hashlib.blake2b(_key(word).encode(errors="replace"), digest_size=7).digest()
    return float(1 + (int.from_bytes(digest) >> 3))


def merged(subject: str, words: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """For each word the spelling that stands for it, and a note if any is another."""
    keys = {word: _key(word) for word in words}
    kinds = {key.lower() for key in keys.values()}
    binary = kinds <= _BINARY.keys() and bool(kinds & TRUTHS.keys())
    if binary:
        keys = {word: _BINARY[key.lower()] for word, key in keys.items()}
    groups = defaultdict(list)
    for word, key in keys.items():
        groups[key].append(word)
    as_numbers = any(map(is_number, keys)) and (binary or len(groups) < len(keys))
    chosen: dict[str, str] = {}
    for key, group in groups.items():
        usual = min(group, key=lambda word: (-len(word), not word.istitle(), word))
        chosen |= dict.fromkeys(group, key if as_numbers and is_number(key) else usual)
    return chosen, note_on(subject, chosen)


def note_on(subject: str, chosen: Mapping[str, str]) -> list[str]:
    changes = [f"{word!r} as {other!r}" for word, other in sorted(chosen.items()) if word != other]
    shown = ", ".join(changes[:6]) + ", ..." * (len(changes) > 6)
    return [f"in {subject}, read {shown}"] * bool(changes)


def matched(words: Iterable[str], known: Sequence[str]) -> dict[str, str]:
    """For the words of a new file, those of a model that they stand for."""

    def loose(word: str) -> str:
        key = _key(word.removesuffix(".")).casefold()
        value = NumberStyle().parse(key.replace(",", "."))
        key = repr(value) if is_number(key) and not key.isdigit() else key
        return _BINARY.get(key, key) if binary else key

    binary = {_key(word).lower() for word in known} <= _BINARY.keys()
    alike = {loose(word): word for word in known}
    exact = set(known)
    found = {word: word if word in exact else alike.get(loose(word)) for word in words}
    return {word: other for word, other in found.items() if other is not None}


def near_misses(subject: str, words: Sequence[str]) -> list[str]:
    """Words that may be meant as one. Merging them could be wrong too, so they are only named."""
    keys = [name_key(unicodedata.normalize("NFKC", word)).strip(".,;'\"") for word in words]
    counts = Counter(keys)
    alike = [word for word, key in zip(words, keys, strict=True) if counts[key] > 1]
    note = f"in {subject}, {listing(alike)} differ only in case or punctuation, and are kept apart"
    return [note] if alike else []


def site_warnings(
    subject: str, sites: Mapping[str, set[str]], are_labels: bool = False
) -> list[str]:
    """If one site has none of the others' values; or each has two labels, but not the same two."""
    sites = {site: values for site, values in sites.items() if values}
    counts = Counter(value for values in sites.values() for value in values)
    alone = any(all(counts[value] == 1 for value in values) for values in sites.values())
    pairs = are_labels and len(counts) > 2 and max(map(len, sites.values())) == 2
    if len(sites) < 2 or not (alone or pairs):
        return []
    examples = {frozenset(values): site for site, values in reversed(sites.items())}
    shown = [
        site
        for site, values in sites.items()
        if len(sites) <= 8 or examples[frozenset(values)] == site
    ]
    listed = "; ".join(f"{site} has {listing(sorted(sites[site]))}" for site in shown[:8])
    how = "share no" if alone else "do not agree on the"
    return [f"the sites {how} {subject}: {listed}. If these mean the same, spell them alike."]

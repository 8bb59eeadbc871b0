"""Comparing the sites' files, to find a column that one of them writes in another way.

Sites may differ by nature, and then only the user can tell. So these are warnings, and their
thresholds are far beyond what sampling explains.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.data import cells
from mpiopt.data.levels import label_text, listed, standard_spelling
from mpiopt.data.number_profile import CODES, NumberProfile
from mpiopt.data.profiles import FileProfile

Levels = Counter[Any]

# Sizes that are this many powers of ten apart are reported. So are those one power apart, if each
# site's own values vary so little that they cannot overlap.
_FAR_APART = 1.5
_APART = 0.9
# Ranges cannot overlap if each has so many values, and this factor lies between them.
_MANY_VALUES = 15
_CLEAR_SPACE = 1.5
# Pounds and kilograms, inches and centimetres, feet and metres, miles and kilometres.
_UNIT_FACTORS = np.array([2.20462, 2.54, 3.28084, 1.60934])
# Sizes in such a ratio are reported if they are this many deviations apart.
_UNIT_DEVIATIONS = 3
# The numbers that stand for a missing value in many files.
_SENTINELS = (-99, -999, -9999, -99999, -99.9, -99.99, -999.9, -999.99, 999, 9999, 99999, 999.9)
# A difference counts if it is this many standard errors, or has less than this probability.
_STANDARD_ERRORS = 4
_CHANCE = 1e-3
# Levels set a site apart if this share of its rows has levels that the other site lacks.
_OWN_SHARE = 0.2
# A numeric column with more values than this holds no codes.
_MOST_CODES = 6
# The logarithm of the likelihood ratio at which LIBSVM indices look shifted.
_SHIFT_EVIDENCE = 7.0
_CHECK_UNITS = "check the units, the decimal mark (`decimal`) and the order of the columns"
_FOR_FEATURES = f"{_CHECK_UNITS}, or leave it out with `ignore`"


@np.errstate(all="ignore")
def differences(
    profiles: Mapping[str, FileProfile],
    numeric: Sequence[str | None],
    text: Sequence[str | None],
    label: str | None,
) -> list[str]:
    """Return a warning for each column that sets a site apart. `profiles` is by path.

    `numeric`, `text` and `label` name the columns as messages do, or are None to pass one over.
    """
    if len(profiles) < 2:
        return []
    # The profiles of sparse and of dense files differ in width, and in whether zeros count.
    alike: dict[int, dict[str, NumberProfile]] = {}
    for path, each in profiles.items():
        if each.features:
            alike.setdefault(len(each.features.lowest), {})[path] = each.features
    found: list[str] = []
    for features in alike.values():
        for check in _sentinels, _size_differences, _code_differences:
            found += check(features, numeric)
    for index, name in enumerate(text):
        levels = {path: _standardised(each.levels[index]) for path, each in profiles.items()}
        pair = _first_apart(levels, _texts_differ)
        if name and pair:
            remedy = "if they mean the same, spell them alike, or leave it out with `ignore`"
            found.append(_about_levels(name, levels, pair, remedy))
    if label:
        found += _label_differences(profiles, label)
    return found


@np.errstate(all="ignore")
def weight_differences(profiles: Mapping[str, FileProfile]) -> list[str]:
    """Return a warning if a site's weights are of another size, as a feature may be."""
    weights = {path: each.weights for path, each in profiles.items() if each.weights}
    remedy = "check the units, as a site counts in proportion to its weights"
    return list(_size_differences(weights, ["the weight"], remedy)) if len(weights) > 1 else []


def counted_from_one(profiles: Mapping[str, FileProfile]) -> dict[str, bool]:
    """Return the LIBSVM files whose indices seem to count from 1, while those of others do from 0.

    The evidence is how often each index occurs. Each path maps to whether that is beyond doubt, as
    the file's last index is one beyond the others' too.
    """
    used = {path: each.features.codes.sum(1) for path, each in profiles.items() if each.features}
    from_zero = [path for path in used if used[path][0]]
    if not from_zero:
        return {}
    counts = np.sum([used[path] for path in from_zero], axis=0)[:-1]
    rows = sum(profiles[path].rows for path in from_zero)
    width = max(profiles[path].width for path in from_zero)
    found = {}
    for path in sorted(used.keys() - from_zero):
        own = profiles[path]
        as_written = _deviance(used[path][:-1], own.rows, counts, rows)
        shifted = _deviance(used[path][1:], own.rows, counts, rows)
        if as_written - shifted > _SHIFT_EVIDENCE and as_written > 1.5 * shifted:
            found[path] = own.width == width + 1
    return found


def _deviance(left: Floats, left_rows: int, right: Floats, right_rows: int) -> float:
    """Return the log likelihood that is lost by giving two sites' indices the same frequencies."""
    from scipy.special import xlogy

    def likelihood(counts: Floats, rows: int) -> float:
        absent = rows - counts
        return float((xlogy(counts, counts / rows) + xlogy(absent, absent / rows)).sum())

    together = likelihood(left + right, left_rows + right_rows)
    return likelihood(left, left_rows) + likelihood(right, right_rows) - together


def _size_differences(
    profiles: Mapping[str, NumberProfile], names: Sequence[str | None], remedy: str = _FOR_FEATURES
) -> Iterator[str]:
    """Compare each site's orders of magnitude with those of the median site."""
    paths = list(profiles)
    counts = np.array([each.non_zeros for each in profiles.values()])
    sizes = np.array([each.mean_log() for each in profiles.values()])
    sizes[counts < 3] = np.nan
    variances = np.array([each.log_variance() for each in profiles.values()])
    columns = np.arange(sizes.shape[1])
    # NaN sorts last, so this is the median of the sites that have values.
    middle = np.maximum((~np.isnan(sizes)).sum(axis=0) - 1, 0) // 2
    usual = np.argsort(sizes, axis=0, kind="stable")[middle, columns]

    gaps = abs(sizes - sizes[usual, columns])
    # A site of a few rows may show too little variance by chance, so both get the larger.
    variances = np.maximum(variances, variances[usual, columns])
    errors = np.sqrt(variances * (1 / counts + 1 / counts[usual, columns]))
    is_far = (gaps > _FAR_APART) & (gaps > _STANDARD_ERRORS * errors)
    is_separate = (gaps > _APART) & (gaps > _STANDARD_ERRORS * np.sqrt(variances))
    is_clear = is_far | is_separate

    # Smaller differences are common between periods or classes. They are reported only if the
    # sites agree in all else, as samples of one population do.
    is_converted = _is_converted(sizes, sizes[usual, columns], errors)
    is_converted &= gaps > _UNIT_DEVIATIONS * np.sqrt(variances)
    is_odd = is_converted | ((gaps > _APART) & _have_space(profiles, usual))
    is_odd &= np.minimum(counts, counts[usual, columns]) >= _MANY_VALUES
    agrees = ~(gaps > _STANDARD_ERRORS * errors)
    if not ((agrees | is_odd | is_clear).all() and agrees.all(axis=0).any()):
        is_odd[:] = False
    gaps[~(is_clear | is_odd)] = 0
    for column, name in zip(columns, names, strict=False):
        site = gaps[:, column].argmax()
        if name and gaps[site, column]:
            other = usual[column]
            yield (
                f"{name} is of size {10 ** sizes[site, column]:.2g} in {paths[site]}, but "
                f"{10 ** sizes[other, column]:.2g} in {paths[other]}; {remedy}"
            )


def _have_space(profiles: Mapping[str, NumberProfile], usual: Ints) -> Bools:
    """Return where a site's positive values lie well clear of those of a column's `usual` site."""
    lowest = np.array([each.lowest for each in profiles.values()])
    highest = np.array([each.highest for each in profiles.values()])
    usual_lowest, usual_highest = (
        np.take_along_axis(end, usual[None], 0) for end in (lowest, highest)
    )
    space = np.maximum(lowest / usual_highest, usual_lowest / highest)
    return (np.minimum(lowest, usual_lowest) >= 0) & (space > _CLEAR_SPACE)


def _is_converted(sizes: Floats, others: Floats, errors: Floats) -> Bools:
    """Return where two logarithms of sizes are, within their `errors`, one size in two units."""
    small = np.minimum(sizes, others)[..., None]
    in_fahrenheit = np.log10(1.8 * 10**small + 32)
    converted = np.concatenate([small + np.log10(_UNIT_FACTORS), in_fahrenheit], axis=-1)
    misses = abs(converted - np.maximum(sizes, others)[..., None]).min(axis=-1)
    return misses < 3 * errors


def _sentinels(profiles: Mapping[str, NumberProfile], names: Sequence[str | None]) -> Iterator[str]:
    """Report a site whose extreme is a number such as -999, and far beyond the other sites'."""
    paths = list(profiles)
    lowest = np.array([each.lowest for each in profiles.values()])
    highest = np.array([each.highest for each in profiles.values()])
    for sign, ends in (-1, lowest), (1, highest):
        is_sentinel = np.isin(ends, _SENTINELS) & (sign * ends > 0)
        beyond = np.where(is_sentinel, -np.inf, sign * ends).max(axis=0)
        is_apart = is_sentinel & np.isfinite(beyond) & (sign * ends > 4 * beyond)
        for column in np.flatnonzero(is_apart.any(axis=0)[: len(names)]).tolist():
            site = is_apart[:, column].argmax()
            if names[column]:
                yield (
                    f"{names[column]} reaches {ends[site, column]:g} in {paths[site]}, but only "
                    f"{sign * beyond[column]:g} elsewhere; if that stands for a missing value, "
                    "empty those cells and pass `missing`"
                )


def _code_differences(
    profiles: Mapping[str, NumberProfile], names: Sequence[str | None]
) -> Iterator[str]:
    """Compare the columns of a few small whole numbers, such as 0 and 1 against 1 and 2."""
    codes = np.array([each.codes for each in profiles.values()])
    used = np.count_nonzero(codes, axis=2)
    is_coded = ~codes[:, :, -1].any(axis=0) & (used.max(axis=0) <= _MOST_CODES)
    varies = ((codes > 0) != (codes[0] > 0)).any(axis=(0, 2))
    for column in np.flatnonzero((is_coded & varies)[: len(names)]).tolist():
        levels = {
            path: +Counter(dict(zip(CODES, site[column, :-1].tolist(), strict=True)))
            for path, site in zip(profiles, codes, strict=True)
        }
        name = names[column]
        pair = _two_codings(levels, _codes_differ)
        if name and pair:
            remedy = "use the same codes, or leave it out with `ignore`"
            yield _about_levels(name, levels, pair, remedy)


def _label_differences(profiles: Mapping[str, FileProfile], name: str) -> list[str]:
    """Sites often hold different classes, so these have to look like two codings of the same."""
    numeric = {path: each.label for path, each in profiles.items() if each.label}
    if numeric and (found := list(_size_differences(numeric, [name], _CHECK_UNITS))):
        return found
    levels = {path: _standardised(each.labels) for path, each in profiles.items() if each.labels}
    pair = _two_codings(levels, _classes_differ)
    if pair is None:
        return []
    return [_about_levels(name, levels, pair, "if these are the same classes, write them alike")]


def _standardised(levels: Levels) -> Levels:
    found: Levels = Counter()
    for level, count in levels.items():
        found[standard_spelling(level) if isinstance(level, str) else level] += count
    return found


def _apart(levels: Mapping[str, Levels], differ: Callable[[Levels, Levels], bool]) -> list[str]:
    """Return the largest site, and then those that `differ` from it."""
    largest = max(levels, key=lambda path: (len(levels[path]) > 1, levels[path].total()))
    others = [path for path in levels if levels[path] and differ(levels[path], levels[largest])]
    return [largest, *others]


def _first_apart(
    levels: Mapping[str, Levels], differ: Callable[[Levels, Levels], bool]
) -> tuple[str, str] | None:
    """Return a site that is apart and the site that it differs from, or None."""
    largest, *others = _apart(levels, differ)
    return (others[0], largest) if others else None


def _two_codings(
    levels: Mapping[str, Levels], differ: Callable[[Levels, Levels], bool]
) -> tuple[str, str] | None:
    """Do as `_first_apart`, unless the sites have more than two sets of levels between them."""
    pair = _first_apart(levels, differ) if levels else None
    if pair is None:
        return None
    for own in levels.values():
        if not any(own.keys() <= levels[path].keys() for path in pair):
            return None
    return pair


def _texts_differ(left: Levels, right: Levels) -> bool:
    if _abbreviates(left, right):
        return True
    # A column with one value at each site names the site.
    return len(left) + len(right) > 2 and _has_own(left, right) and _has_own(right, left)


def _codes_differ(left: Levels, right: Levels) -> bool:
    # Codes that are shifted by one may leave few rows at either end.
    is_alike = len(left) == len(right) > 1
    return is_alike and _has_own(left, right, share=0.05) and _has_own(right, left, share=0.05)


def _classes_differ(left: Levels, right: Levels) -> bool:
    if _abbreviates(left, right):
        return True
    if not _codes_differ(left, right):
        return False
    overlaps = bool(left.keys() & right.keys())
    # Words are translated wholly, while numbers are shifted: 0, 1, 2 against 1, 2, 3.
    if isinstance(next(iter(left)), str):
        return not overlaps
    # A shift keeps the classes' shares, which a cut through rows sorted by class does not.
    shares = [[site[level] / site.total() for level in sorted(site)] for site in (left, right)]
    return overlaps and np.ptp(shares, axis=0).sum() / 2 < _OWN_SHARE


def _has_own(site: Levels, other: Levels, share: float = _OWN_SHARE) -> bool:
    """Return whether this `share` of the site's rows has levels that the `other` truly lacks.

    By the estimate of Good and Turing, sampling alone leaves a share of the rows with levels of
    their own: that of the levels which occur once.
    """
    own = sum(count for level, count in site.items() if level not in other)
    once = sum(count == 1 for count in site.values())
    excess = (own - once) / max(site.total(), 1)
    return excess >= share and (1 - excess) ** other.total() < _CHANCE


def _abbreviates(left: Levels, right: Levels) -> bool:
    """Return whether one of a few words at one site is the start of a word at the other alone."""
    if max(len(left), len(right)) > _MOST_CODES:
        return False
    for pair in product(left.keys() - right.keys(), right.keys() - left.keys()):
        short, long = sorted((str(level).casefold().rstrip(".") for level in pair), key=len)
        if short.isalpha() and long.isalpha() and long.startswith(short):
            return True
    return False


def _about_levels(
    name: str, levels: Mapping[str, Levels], pair: tuple[str, str], remedy: str
) -> str:
    site, other = (
        f"{listed([cells.shown(label_text(level)) for level in sorted(levels[path])])} in {path}"
        for path in pair
    )
    return f"{name} has {site}, but {other}; {remedy}"

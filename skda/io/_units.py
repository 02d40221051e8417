"""Units of time, and their spellings."""

# Each is a whole number of milliseconds, so that ratios between them are exact.
MILLISECONDS = {"ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}
MILLISECONDS["w"] = 7 * MILLISECONDS["d"]

_SPELLINGS = {
    "ms": ("ms", "msec"),
    "s": ("s", "sec", "secs", "second", "seconds"),
    "min": ("m", "mn", "min", "mins", "minute", "minutes"),
    "h": ("h", "hr", "hrs", "hour", "hours", "hpi", "hpf"),
    "d": ("d", "day", "days", "dpi", "dpf"),
    "w": ("w", "wk", "wks", "week", "weeks"),
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words}

# A regular expression for any spelling, longest first.
ANY_UNIT = "|".join(sorted(UNITS, key=len, reverse=True))

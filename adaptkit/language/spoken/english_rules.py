"""How English reads money, dates, fractions, Roman numerals, initials and abbreviations."""

import re
from collections.abc import Iterator
from typing import ClassVar

from adaptkit.language.spoken.rules import Form, Numbers, Rules, number_name

_MONEY = re.compile(r"(?:us|a|c|nz)?([$£€¥₹])(\d[\d,]*)(?:\.(\d+))?(k|m|mn|b|bn|tn)?")
_CLOCK = re.compile(r"(\d\d?)(?::(\d\d))?([ap])?(?(3)\.?m\.?)")
_ORDINAL = re.compile(r"(\d+)(?:st|nd|rd|th)")
_DAY = re.compile(r"(0?[1-9]|[12]\d|3[01])(?:st|nd|rd|th)?")
_DECADE = re.compile(r"'?(\d+0)'?s")
_FRACTION = re.compile(r"(?:(\d+)[ -])?(\d{1,3})/(\d{1,4})")
_DATE = re.compile(r"(\d\d?)/(\d\d?)|(\d\d?)([-/.])(\d\d?)\4(\d\d|\d{4})|(\d{4})-(\d\d)-(\d\d)")
_ROMAN = re.compile(r"(m{0,3}(?:cm|cd|d?c{0,3})(?:xc|xl|l?x{0,3})(?:ix|iv|v?i{0,3}))\.?('s)?")
_INITIALS = re.compile(r"([A-Z]{2,8})('?s)?")

_LETTER_VALUES = {"i": 1, "v": 5, "x": 10, "l": 50, "c": 100, "d": 500, "m": 1000}
_CURRENCIES = {
    "$": ("dollar", "dollars", "cent", "cents"),
    "£": ("pound", "pounds", "pence", "pence"),
    "€": ("euro", "euros", "cent", "cents"),
    "¥": ("yen", "yen", "sen", "sen"),
    "₹": ("rupee", "rupees", "paisa", "paise"),
}
_SCALES = {"k": "thousand", "m": "million", "b": "billion", "t": "trillion"}
_MONTHS = """january february march april may june july august september october november
    december""".split()  # noqa: SIM905
_MONTH_NAMES = {"sept", *_MONTHS, *(month[:3] for month in _MONTHS)}
# Only after one of these is a single letter taken for a Roman numeral.
_NUMBERED = """act appendix article book chapter class grade level part phase scene section stage
    title type volume vol war alexander catherine charles edward elizabeth francis frederick george
    henry james john leo louis mary napoleon nicholas paul peter philip pius richard william
    """.split()  # noqa: SIM905
# Longer capitals that have a vowel are a word.
_MOST_INITIALS = 5
# A sign or an abbreviation, and its readings with bars between.
_ABBREVIATIONS = """
    & and; % percent|per cent; @ at; + plus; = equals; # number; ° degrees; . point; / |slash;
    - |to; : ; _ ; , ; × times|by; § section; $ dollars; € euros; £ pounds; ¢ cents; bn billion;
    mr mister; mrs missus|misses; ms miz; dr doctor|drive; prof professor;
    st saint|street; mt mount; jr junior; sr senior; capt captain; col colonel; gen general;
    lt lieutenant; sgt sergeant; rev reverend; ave avenue; rd road; blvd boulevard; co company;
    corp corporation; inc incorporated; ltd limited; dept department; etc et cetera|etcetera;
    vs versus; e.g for example; i.e that is; approx approximately; vol volume; ch chapter; pp pages;
    ok okay; kg kilograms|kilogram|kilos; km kilometers|kilometer; cm centimeters|centimeter;
    mm millimeters|millimeter; mg milligrams; ml milliliters; lb pounds|pound; lbs pounds;
    oz ounces|ounce; ft feet|foot; mph miles per hour|miles an hour; hr hour; hrs hours;
    min minutes|minute; sec seconds|second; jan january; feb february; apr april; aug august;
    sep september; sept september; oct october; nov november; dec december;
    °c degrees celsius|degrees; °f degrees fahrenheit|degrees
"""


class English(Rules):
    language = "en"
    short: ClassVar = {
        short: readings.split("|")
        for short, _, readings in (e.strip().partition(" ") for e in _ABBREVIATIONS.split(";"))
    }
    minus: ClassVar = ["minus", "negative"]

    def readings(self, form: Form, numbers: Numbers) -> Iterator[str]:
        if any(map(str.isdecimal, form.key)):
            for read in (
                () if form.is_known else (_money, _day, _clock, _fraction, _date, _suffixed)
            ):
                yield from read(form, numbers)
            return
        if form.key in _SCALES.values() and (money := _MONEY.fullmatch(form.before.lower())):
            yield f"{form.key} {_CURRENCIES[money[1]][1]}"
        yield from _roman(form)
        yield from _initials(form)

    def kind(self, word: str) -> str:
        if money := _MONEY.fullmatch(word := word.lower()):
            return money[1]
        if word in _SCALES.values() or word.rstrip(".") in _NUMBERED:
            return "scale" if word in _SCALES.values() else "numbered"
        return "number" if word.isdecimal() else "month" * _is_month(word)

    def variants(self, numbers: list[str]) -> list[str]:
        texts = numbers + [text.replace(" and ", " ") for text in numbers]
        texts += [text.replace("zero", "oh") for text in texts]
        return texts + [re.sub("^one (?=hundred|thousand|million)", "a ", text) for text in texts]


def _name(number: int | str, form: str = "cardinal") -> str:
    return number_name(int(number), "en", form)


def _money(form: Form, numbers: Numbers) -> Iterator[str]:
    if not (money := _MONEY.fullmatch(form.key)):
        return
    (one, many, *small), decimals, scale = _CURRENCIES[money[1]], money[3] or "", money[4]
    point = " ".join(["", "point", *map(_name, decimals)]) if decimals else ""
    for amount in numbers(money[2]):
        whole = f"{amount} {one if money[2] == '1' else many}"
        if scale:
            yield from (f"{amount}{point} {_SCALES[scale[0]]}{end}" for end in (f" {many}", ""))
        elif form.after.lower() in _SCALES.values():  # The currency is said after that.
            yield amount + point
        elif not int(decimals or 0):
            yield from (whole, f"{amount} {one}", amount, *["a " + one] * (money[2] == "1"))
        elif len(decimals) == 2:
            rest = _name(decimals)
            named = f"{rest} {small[int(decimals) > 1]}"
            yield from [named] * (money[2] == "0")
            yield from (f"{whole} and {named}", f"{whole} {rest}", f"{amount} {rest}")
        else:
            yield f"{amount}{point} {many}"


def _is_month(word: str) -> bool:
    return word.lower().rstrip(".") in _MONTH_NAMES


def _day(form: Form, numbers: Numbers) -> Iterator[str]:
    if day := _DAY.fullmatch(form.key):
        nth = _name(day[1], "ordinal")
        if _is_month(form.before):
            yield from (nth, f"the {nth}", _name(day[1]))
        if _is_month(form.after):
            yield from (f"{nth} of", f"the {nth} of", nth, _name(day[1]))


def _clock(form: Form, numbers: Numbers) -> Iterator[str]:
    if not (clock := _CLOCK.fullmatch(form.key)) or not (clock[2] or clock[3]):
        return
    hours, minutes, half = _name(clock[1]), clock[2] or "00", f" {clock[3]} m" if clock[3] else ""
    if minutes == "00":
        yield from (f"{hours} o'clock", hours + half, f"{hours} hundred")
    else:
        yield f"{hours} {'oh ' * (minutes[0] == '0')}{_name(minutes)}{half}"


def _fraction(form: Form, numbers: Numbers) -> Iterator[str]:
    if not (fraction := _FRACTION.fullmatch(form.key)):
        return
    top, bottom = _name(fraction[2]), _name(fraction[3])
    parts = {"two": ["half"], "four": ["quarter", "fourth"]}.get(bottom)
    parts = parts or [_name(fraction[3], "ordinal").removeprefix("one ")]
    if top == "one":
        texts = [f"{count}{part}" for part in parts for count in ("a ", "one ", "an ", "")]
    else:
        texts = [f"{top} {part.replace('half', 'halve')}s" for part in parts]
    if fraction[1]:
        yield from (f"{whole} and {text}" for whole in numbers(fraction[1]) for text in texts)
        return
    yield from (f"and {text}" for text in texts if form.before.isdecimal())
    yield from texts
    yield from (f"{top} {link}{bottom}" for link in ("", "over ", "out of ", "slash "))


def _date(form: Form, numbers: Numbers) -> Iterator[str]:
    if not (date := _DATE.fullmatch(form.key)):
        return
    first, second = (int(date[a] or date[b] or date[c]) for a, b, c in ((1, 3, 8), (2, 5, 9)))
    year = date[6] or date[7]
    years = [_name(year, "year"), _name(year), *numbers(year)[:1]] if year else [""]
    for when in dict.fromkeys(years):
        for month, day in (first, second), (second, first):
            if 1 <= month <= 12 and 1 <= day <= 31:
                name, nth = _MONTHS[month - 1], _name(day, "ordinal")
                ways = (
                    f"{name} {nth}",
                    f"{name} the {nth}",
                    f"the {nth} of {name}",
                    f"{nth} of {name}",
                )
                yield from (f"{way} {when}" for way in ways)
        yield f"{_name(first)} {_name(second)} {when}"


def _suffixed(form: Form, numbers: Numbers) -> Iterator[str]:
    if ordinal := _ORDINAL.fullmatch(form.key):
        text = _name(ordinal[1], "ordinal")
        yield from (text, text.replace(" and ", " "))
    elif decade := _DECADE.fullmatch(form.key):
        yield re.sub("ys$", "ies", _name(decade[1], "year") + "s")


def _roman(form: Form) -> Iterator[str]:
    if not (roman := _ROMAN.fullmatch(form.key)) or not (letters := roman[1]):
        return
    numbered = form.before.lower().rstrip(".") in _NUMBERED
    if not (numbered or (len(letters) > 1 and (form.in_capitals or not form.is_known))):
        return
    values = [_LETTER_VALUES[letter] for letter in letters]
    number = sum(a if a >= b else -a for a, b in zip(values, [*values[1:], 0], strict=True))
    nth = _name(number, "ordinal")
    for text in _name(number), f"the {nth}", nth, _name(number, "year"):
        yield text + (roman[2] or "")


def _initials(form: Form) -> Iterator[str]:
    if initials := _INITIALS.fullmatch(form.word.replace(".", "")):
        letters = initials[1]
        unsayable = not re.search("[AEIOUY]", letters)
        if unsayable or (form.in_capitals and len(letters) <= _MOST_INITIALS):
            yield " ".join(letters.lower()) + "'s" * bool(initials[2])

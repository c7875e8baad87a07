"""A JSGF grammar together with those that it imports, which are files beside it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from adaptkit.data.formats.entries import is_file
from adaptkit.errors import InputError
from adaptkit.language.grammars.jsgf_syntax import Expansion, Source

_SUFFIXES = (".gram", ".jsgf", ".jsg", ".grammar")


def parse_rules(
    text: str, origin: str, read: Callable[[Path], str]
) -> tuple[dict[str, Expansion], list[str]]:
    """Every rule's expansion by name, and the names of the first grammar's public rules."""
    first = Source(text, origin)
    linker = _Linker([_Unit(first, "")], read)
    rules: dict[str, Expansion] = {}
    for unit in linker.units:  # It grows as imports are found.
        for name, line in unit.source.imports:
            owner, _, rule = name.rpartition(".")
            imported = linker.grammar(unit, owner, line)
            if rule != "*":
                imported.exported(rule, unit, line)
        own = unit.source.expansions(partial(linker.resolve, unit))
        rules |= {unit.prefix + name: body for name, body in own.items()}
    if not first.public:
        raise InputError(f"{origin} has no public rule. Put 'public' before the sentence's rule.")
    return rules, first.public


@dataclass(eq=False)
class _Unit:
    source: Source
    prefix: str  # No rule's own name has a space.

    def exported(self, rule: str, user: "_Unit", line: int) -> str:
        if rule not in (self.source.defined if user is self else self.source.public):
            raise user.source.error(line, f"{self.source.origin} has no public rule <{rule}>.")
        return self.prefix + rule


@dataclass
class _Linker:
    units: list[_Unit]
    read: Callable[[Path], str]

    def resolve(self, unit: _Unit, name: str, line: int) -> str:
        """A grammar's own rule comes first, and then what it imports."""
        source, (owner, _, rule) = unit.source, name.rpartition(".")
        if name in source.defined:
            return unit.prefix + name
        own = not owner or owner in (source.name, source.name.rpartition(".")[2])
        if own and rule in source.defined:
            return unit.prefix + rule
        found = set()
        for statement, place in source.imports:
            grammar, _, wanted = statement.rpartition(".")
            if wanted in (rule, "*") and owner in ("", grammar, grammar.rpartition(".")[2]):
                other = self.grammar(unit, grammar, place)
                found |= {other.prefix + rule} if rule in other.source.public else set()
        if len(found) > 1:
            raise source.error(line, f"<{name}> is in several imports. Write <GRAMMAR.{rule}>.")
        if found:
            return found.pop()
        if own or self._file(unit, owner) is None:
            raise source.error(line, f"<{name}> is not defined. Add its rule.")
        return self.grammar(unit, owner, line).exported(rule, unit, line)

    def grammar(self, unit: _Unit, name: str, line: int) -> _Unit:
        if (path := self._file(unit, name)) is None:
            file = f"{name.rpartition('.')[2] or 'GRAMMAR'}.gram"
            raise unit.source.error(line, f"no grammar '{name}' is found. Put {file} beside it.")
        for known in self.units:
            if Path(known.source.origin).resolve() == path.resolve():
                return known
        source = Source(self.read(path), str(path))
        self.units.append(_Unit(source, f"{name} {len(self.units)}."))
        return self.units[-1]

    def _file(self, unit: _Unit, name: str) -> Path | None:
        """``a.b`` is ``a/b.gram``, ``a.b.gram`` or ``b.gram``, beside this grammar or the first."""
        if not re.fullmatch(r"[\w$-]+(\.[\w$-]+)*", name):
            return None
        folders = [Path(each.source.origin).parent for each in (unit, self.units[0])]
        stems = name.replace(".", "/"), name, name.rpartition(".")[2]
        paths = (f / (stem + suffix) for stem in stems for f in folders for suffix in _SUFFIXES)
        return next(filter(is_file, paths), None)

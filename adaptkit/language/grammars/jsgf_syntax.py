"""The text of a JSGF grammar as a tree of expansions."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import lark

from adaptkit.errors import InputError

MAX_NESTING = 100

_SYNTAX = r"""
start: HEADER? ("grammar" TOKEN ";")? (rule | import_)*
import_: "import" NAME ";"
rule: [PUBLIC] NAME "=" choice ";"
choice: option ("|" option)*
option: [WEIGHT] item+
?item: TOKEN -> words
     | QUOTED -> words
     | NAME -> reference
     | "(" choice ")"
     | "[" choice "]" -> optional
     | item "*" -> star
     | item "+" -> plus
     | item _TAG

HEADER.2: /#JSGF[^;\n]*;?/i
PUBLIC: "public"
NAME: /<[^<>\s]+>/
WEIGHT: /\/[^\/*\n][^\/\n]*\//
QUOTED: /"(\\.|[^"\\\n])*"/
TOKEN: /([^\s;=|*+<>()\[\]{}\/"]|(?<=\d)\/(?=\d))+/
_TAG: /\{(\\.|[^}\\])*\}/s
%ignore /\s+/
%ignore /\/\/[^\n]*/
%ignore /\/\*.*?\*\//s
"""

Kind = Literal["word", "reference", "sequence", "choice", "repeat"]


@dataclass(frozen=True, eq=False)
class Expansion:
    """Part of a rule. An empty sequence is ``<NULL>``, and an empty choice is ``<VOID>``.

    Attributes:
        kind: A ``repeat`` takes its one part once or more.
        parts: What a sequence, choice or repeat is made of.
        log_weights: One for each part of a choice.
        text: The word, or the name of the rule referred to.
        line: Where it starts.
        height: How deep its parts nest.
    """

    kind: Kind
    parts: tuple["Expansion", ...] = ()
    log_weights: tuple[float, ...] = ()
    text: str = ""
    line: int = 0
    height: int = 0


class Source:
    """One file, parsed.

    Attributes:
        name: What it calls itself, or nothing.
        imports: Each ``grammar.rule`` or ``grammar.*``, with its line.
        defined, public: The names of its rules.
    """

    def __init__(self, text: str, origin: str) -> None:
        self.origin = origin
        try:
            self._tree = _parser().parse(text)
        except lark.UnexpectedInput as error:
            token = getattr(error, "token", None)
            found = str(text[error.pos_in_stream or 0] if token is None else token)[:40]
            raise self.error(
                error.line,
                f"unexpected {repr(found) if found else 'end of file'}. A rule reads "
                "'<name> = words | (other words);': look for a missing ';' or bracket.",
            ) from None
        parts: list[Any] = self._tree.children
        self.name = next((str(p) for p in parts if getattr(p, "type", None) == "TOKEN"), "")
        rules, imports = (
            [p.children for p in parts if getattr(p, "data", None) == kind]
            for kind in ("rule", "import_")
        )
        self.imports: list[tuple[str, int]] = [(name[1:-1], name.line) for (name,) in imports]
        self.defined: set[str] = {name[1:-1] for _, name, _ in rules}
        self.public: list[str] = [name[1:-1] for public, name, _ in rules if public]

    def expansions(self, resolve: Callable[[str, int], str]) -> dict[str, Expansion]:
        """Its rules, in which ``resolve(name, line)`` renames each reference."""
        builder = _Builder(self, resolve)
        try:
            builder.transform(self._tree)
        except lark.exceptions.VisitError as error:
            raise error.orig_exc from None
        return builder.rules

    def error(self, line: int | None, message: str) -> InputError:
        return InputError(f"{self.origin}, line {line}: {message}")


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_SYNTAX, parser="lalr")


@lark.v_args(inline=True)
class _Builder(lark.visitors.Transformer_NonRecursive):
    """Turns lark's tree into expansions. Each public method handles the rule of its name."""

    def __init__(self, source: Source, resolve: Callable[[str, int], str]) -> None:
        super().__init__()
        self.error, self._resolve = source.error, resolve
        self.rules: dict[str, Expansion] = {}

    def rule(self, public: lark.Token | None, name: lark.Token, body: Expansion) -> None:
        if name[1:-1] in self.rules or name in ("<NULL>", "<VOID>"):
            raise self.error(name.line, f"{name} is already defined. Rename one of the two.")
        self.rules[name[1:-1]] = body

    def words(self, token: lark.Token) -> Expansion:
        text = re.sub(r"\\(.)", r"\1", token[1:-1]) if token.type == "QUOTED" else str(token)
        line = token.line or 0
        return self._sequence([Expansion("word", text=w, line=line) for w in text.split()], line)

    def reference(self, token: lark.Token) -> Expansion:
        name, line = token[1:-1], token.line or 0
        if name in ("NULL", "VOID"):
            return Expansion("sequence" if name == "NULL" else "choice", line=line)
        return Expansion("reference", text=self._resolve(name, line), line=line)

    def option(self, token: lark.Token | None, *items: Expansion) -> tuple[Any, Expansion]:
        return token and self._weight(token), self._sequence(list(items), items[0].line)

    def choice(self, *options: tuple[Any, Expansion]) -> Expansion:
        weights, parts = zip(*options, strict=True)
        if None in weights and any(weight is not None for weight in weights):
            line = parts[weights.index(None)].line
            raise self.error(line, "an alternative has no weight. Weigh all of them, or none.")
        weights = tuple(1.0 if weight is None else weight for weight in weights)
        if len(parts) == 1 and weights[0]:
            return parts[0]
        log_total = math.log(sum(weights) or 1)
        logs = tuple(math.log(weight) - log_total if weight else -math.inf for weight in weights)
        return self._group("choice", parts, parts[0].line, logs)

    def optional(self, part: Expansion) -> Expansion:
        return self._group("choice", (part, Expansion("sequence")), part.line, (0.0, 0.0))

    def plus(self, part: Expansion) -> Expansion:
        return self._group("repeat", (part,), part.line)

    def star(self, part: Expansion) -> Expansion:
        return self.optional(self.plus(part))

    def _weight(self, token: lark.Token) -> float:
        try:
            weight = float(token[1:-1].strip().rstrip("fFdD"))
        except ValueError:
            weight = math.nan
        if not 0 <= weight < 1e100:
            raise self.error(token.line, f"{token[:40]} is no weight. Write one such as /0.5/.")
        return weight

    def _sequence(self, parts: list[Expansion], line: int) -> Expansion:
        return parts[0] if len(parts) == 1 else self._group("sequence", tuple(parts), line)

    def _group(
        self, kind: Kind, parts: tuple[Expansion, ...], line: int, logs: tuple[float, ...] = ()
    ) -> Expansion:
        height = 1 + max((part.height for part in parts), default=0)
        if height > MAX_NESTING:
            raise self.error(line, f"the rule nests over {MAX_NESTING} deep. Split it into rules.")
        return Expansion(kind, parts, logs, line=line, height=height)

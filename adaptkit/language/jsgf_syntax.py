"""The text of a JSGF grammar as a tree of expansions."""

import functools
import math
import re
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
TOKEN: /[^\s;=|*+<>()\[\]{}\/"]+/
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


def parse_rules(text: str, origin: str) -> tuple[dict[str, Expansion], list[str]]:
    """Return every rule's expansion by name, and the names of the public rules."""
    try:
        tree = _parser().parse(text)
    except lark.UnexpectedInput as error:
        token = getattr(error, "token", None)
        found = str(text[error.pos_in_stream or 0] if token is None else token)[:40]
        raise InputError(
            f"{origin}, line {error.line}: unexpected {repr(found) if found else 'end of file'}. "
            "A rule reads '<name> = words | (other words);': look for a missing ';' or bracket."
        ) from None
    names = [child for child in tree.children if getattr(child, "type", None) == "TOKEN"]
    builder = _Builder(origin, str(names[0]) if names else "")
    try:
        builder.transform(tree)
    except lark.exceptions.VisitError as error:
        raise error.orig_exc from None
    for reference in builder.references:
        if reference.text not in builder.rules:
            raise builder.error(reference.line, f"<{reference.text}> is not defined. Add its rule.")
    if not builder.public:
        raise InputError(f"{origin} has no public rule. Put 'public' before the sentence's rule.")
    return builder.rules, builder.public


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_SYNTAX, parser="lalr")


@lark.v_args(inline=True)
class _Builder(lark.visitors.Transformer_NonRecursive):
    """Turns lark's tree into expansions. Each public method handles the rule of its name."""

    def __init__(self, origin: str, grammar_name: str) -> None:
        super().__init__()
        self._origin = origin
        self._own_names = (grammar_name, grammar_name.rpartition(".")[2])
        self.rules: dict[str, Expansion] = {}
        self.public: list[str] = []
        self.references: list[Expansion] = []

    def error(self, line: int | None, message: str) -> InputError:
        return InputError(f"{self._origin}, line {line}: {message}")

    def import_(self, name: lark.Token) -> None:
        raise self.error(name.line, f"imports are not supported. Copy the rules of {name} here.")

    def rule(self, public: lark.Token | None, name: lark.Token, body: Expansion) -> None:
        if name[1:-1] in self.rules or name in ("<NULL>", "<VOID>"):
            raise self.error(name.line, f"{name} is already defined. Rename one of the two.")
        self.rules[name[1:-1]] = body
        if public:
            self.public.append(name[1:-1])

    def words(self, token: lark.Token) -> Expansion:
        text = re.sub(r"\\(.)", r"\1", token[1:-1]) if token.type == "QUOTED" else str(token)
        line = token.line or 0
        return self._sequence([Expansion("word", text=w, line=line) for w in text.split()], line)

    def reference(self, token: lark.Token) -> Expansion:
        name, line = token[1:-1], token.line or 0
        if name in ("NULL", "VOID"):
            return Expansion("sequence" if name == "NULL" else "choice", line=line)
        owner, _, local = name.rpartition(".")
        name = local if owner in self._own_names else name
        self.references.append(Expansion("reference", text=name, line=line))
        return self.references[-1]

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

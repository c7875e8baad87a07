"""Help, read from the comments in the shipped configs so that the two cannot disagree."""

import re
from importlib.resources import files

COMMANDS = (
    "run",
    "train",
    "adapt",
    "recognize",
    "listen",
    "align",
    "assess",
    "score",
    "lm",
    "export",
)

_MORE = """
Paths need no quoting. `--cfg job` shows every setting, such as recipe.em.gaussians.
`-m` sweeps over lists of values, as in `-m method=map,fmllr`."""


def overview() -> str:
    lines = [f"  {command:<11}{_summary(command)}" for command in COMMANDS]
    return "\n".join(
        [
            "Recognise and align speech, train recognisers, and adapt them to a speaker.\n",
            "usage: adaptkit COMMAND [key=value ...]\n",
            *lines,
            "\nTry `adaptkit run`, or `adaptkit COMMAND --help`.",
        ]
    )


def of(command: str) -> str:
    head, _, rest = _read(command).partition("defaults:\n")
    defaults, _, body = rest.partition("\n\n")
    lines = [re.sub(r"(?m)^# ?", "", head), "Settings, as key=value:"]
    parent = ""
    for indent, key, value, remark in re.findall(r"(?m)^( *)(\w+): *(\S*) *(?:# (.*))?$", body):
        if not value:
            parent = f"{key}."
        setting = f"{parent if indent else ''}{key}{'=' + value if value else '.*'}"
        remark = f"Required. {remark}" if value == "???" else remark
        lines.append(f"  {setting.replace('???', '...'):<21} {remark}".rstrip())
    for group, default in re.findall(r"(?m)^  - (\w+): (\w+)$", defaults):
        lines.append(f"\n{group}=NAME (default: {default.replace('null', 'none')})")
        lines += [f"  {name:<18}{_summary(f'{group}/{name}')}" for name in choices(group)]
        if group == "method":
            lines.append(f"  {'a+b+c':<18}One after another, as in method=fmllr+map+duration.")
    return "\n".join([*lines, _MORE])


def choices(group: str) -> list[str]:
    entries = files("adaptkit.conf").joinpath(group).iterdir()
    return sorted(entry.name[:-5] for entry in entries if entry.name.endswith(".yaml"))


def _read(name: str) -> str:
    return files("adaptkit.conf").joinpath(f"{name}.yaml").read_text(encoding="utf-8")


def _summary(name: str) -> str:
    return _read(name).partition("\n")[0].removeprefix("# ")

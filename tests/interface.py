"""Lists the public names, arguments and flags. Run it on a release to record that release's."""

import dataclasses
import inspect
import json

import zonojax
from zonojax.command.cli.commands import parser


def arguments(function):
    """Each argument's name, after * if it is by keyword only, and before = if it is optional."""
    return [
        "*" * (own.kind == own.KEYWORD_ONLY)
        + "**" * (own.kind == own.VAR_KEYWORD)
        + name
        + "=" * (own.default is not own.empty)
        for name, own in inspect.signature(function).parameters.items()
        if name not in ("self", "cls") and own.kind != own.VAR_POSITIONAL
    ]


def members(name, kind):
    """A class's constructor, fields, properties and methods."""
    found = {
        name: []
        if issubclass(kind, Exception)
        else arguments(kind.__new__ if issubclass(kind, tuple) else kind.__init__)
    }
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    found |= {f"{name}.{field}": [] for field in fields}
    for base in kind.__mro__:
        for key in vars(base) if base.__module__.startswith("zonojax") else ():
            if not key.startswith("_") or key == "__call__":
                member = getattr(kind, key, None)
                found[f"{name}.{key}"] = (
                    arguments(member)
                    if callable(member) and not inspect.isclass(member) and key not in fields
                    else []
                )
    return found


def interface():
    """For each name, its arguments; for each command, its own; for each flag, its choices."""
    exports = {name: getattr(zonojax, name) for name in zonojax.__all__}
    exports |= {f"plot.{name}": getattr(zonojax.plot, name) for name in zonojax.plot.__all__}
    found = {}
    for name, export in exports.items():
        if inspect.isclass(export):
            found |= members(name, export)
        else:
            found[name] = arguments(export) if callable(export) else []
    for command, own in parser()._subparsers._group_actions[0].choices.items():
        found[f"zonojax {command}"] = [
            "*" * bool(action.option_strings)
            + (action.option_strings or [action.dest])[-1]
            + "=" * (not action.required)
            for action in own._actions
        ]
        for action in own._actions:
            found |= {
                f"zonojax {command} {action.dest} {choice}": [] for choice in action.choices or ()
            }
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in sorted(interface().items())]
    print("{\n" + ",\n".join(lines) + "\n}")

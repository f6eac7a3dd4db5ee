"""What all commands share: the layout of their help, common options and kinds of value."""

import logging
import math
import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, get_args, get_type_hints

import click
from click.shell_completion import CompletionItem

from propercoadd_cli.cli.messages import showing

Decorator = Callable[[Any], Any]

ARGUMENTS = "propercoadd.arguments"  # where the context keeps the command line
FILE = click.Path(path_type=Path, readable=False)  # unchecked: a missing file is bad input, not a wrong command line


class Command(click.Command):
    """A command with -q and -v, whose help groups the options, shows their defaults and ends with examples."""

    def __init__(self, *args: Any, examples: Sequence[str] = (), **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.examples = examples
        self.context_settings.setdefault("show_default", True)
        self.params += [
            click.Option(["-q", "--quiet"], is_flag=True, help="Show only warnings and errors."),
            click.Option(["-v", "--verbose"], is_flag=True, help="Show each step and what it decided."),
        ]

    def invoke(self, ctx: click.Context) -> Any:
        quiet, verbose = ctx.params.pop("quiet"), ctx.params.pop("verbose")
        if quiet and verbose:
            raise click.UsageError("Give -q or -v, not both.", ctx)
        with showing(logging.WARNING if quiet else logging.DEBUG if verbose else logging.INFO):
            return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str | None, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                groups.setdefault(getattr(param, "help_group", None), []).append(record)
        others = groups.pop(None)
        for title, records in [*groups.items(), ("Other options" if groups else "Options", others)]:
            with formatter.section(str(title)):
                formatter.write_dl(records, col_max=26)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        super().format_epilog(ctx, formatter)
        if self.examples:
            with formatter.section("Examples" if len(self.examples) > 1 else "Example"):
                formatter.write("".join(f"  {line}\n" for line in self.examples))


def option_group(title: str, *options: Decorator) -> Decorator:
    """One decorator for several options, which the help shows under a heading. Groups of one title merge."""

    def decorate(function: Any) -> Any:
        before = len(getattr(function, "__click_params__", ()))
        for option in reversed(options):
            function = option(function)
        for param in function.__click_params__[before:]:
            param.help_group = title
        return function

    return decorate


class FrameName(click.ParamType):
    """Text as it was typed, which the shell completes as a file's name."""

    name = "frame"

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[CompletionItem]:
        return [CompletionItem(incomplete, type="file")]


class OutputName(click.Path):
    """A Path, unless the text names a folder in a way that a Path would forget."""

    def __init__(self) -> None:
        super().__init__(path_type=Path, readable=False)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if str(value) in ("", "-") or str(value).endswith("/"):
            self.fail(f"{value!r} is not the name of a file.", param, ctx)
        return super().convert(value, param, ctx)


class Number(click.FloatRange):
    """A float, within bounds if any are given, that is neither NaN nor infinite."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value!r} is not a finite number.", param, ctx)
        return number

    def _describe_range(self) -> str:
        return "" if self.min is None and self.max is None else super()._describe_range()


class Numbers(click.ParamType):
    """A tuple from text such as 3,4.5, with one number for each word of `name`. With `repeat`, one stands for all."""

    def __init__(self, name: str, kind: click.ParamType | None = None, repeat: bool = False) -> None:
        self.name, self.kind, self.repeat = name, kind or Number(), repeat

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[Any, ...]:
        words, count = re.split("[,:]", str(value)), len(re.split("[,:]", self.name))
        if self.repeat and len(words) == 1:
            words *= count
        if len(words) != count:
            self.fail(f"{value!r} is not of the form {self.name}.", param, ctx)
        return tuple(self.kind.convert(word, param, ctx) for word in words)


class Size(click.ParamType):
    """Bytes, from text such as 512M or 1.5GiB. The units are powers of 1024, as batch systems have them."""

    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        found = re.fullmatch(r"(\d{1,20}\.?\d*|\.\d+) *(?:([KMGT])I?)?B?", str(value).strip().upper())
        if not found or not float(found[1]):
            self.fail(f"{value!r} is not a size such as 500M or 2G.", param, ctx)
        return int(float(found[1]) * 1024 ** " KMGT".index(found[2] or " "))


POSITIVE = Number(min=0, min_open=True)


def choice_option(record: type, field: str, help: str) -> Decorator:
    """The option for a dataclass's field that is a Literal, with its choices and its default."""
    choices = click.Choice(get_args(get_type_hints(record)[field]), case_sensitive=False)
    return click.option(f"--{field.replace('_', '-')}", type=choices, default=getattr(record, field), help=help)


def output_option(help: str, metavar: str = "FILE", required: bool = True) -> Decorator:
    """-o, which arrives as the Path `output`."""
    return click.option("-o", "--output", type=OutputName(), metavar=metavar, required=required, help=help)


overwrite_option = click.option("--overwrite", is_flag=True, help="Replace outputs that exist. An input never is.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON on standard output.")


def command_line() -> str:
    """The running command, as a shell would take it."""

    def quoted(word: str) -> str:
        # Double quotes where they are safe: a FITS header holds them as they are.
        safe = shlex.quote(word)
        return safe if safe == word or re.search(r'["$`\\!]', word) else f'"{word}"'

    return " ".join(["propercoadd", *map(quoted, click.get_current_context().meta.get(ARGUMENTS, ()))])

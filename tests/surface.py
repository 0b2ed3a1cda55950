"""The public surface as plain data: every name, parameter and flag, with its default."""

import argparse
import dataclasses
import inspect

import flair_dask as fd
from flair_dask.cli.parser import build_parser
from flair_dask.read_options import ReadOptions
from flair_dask.report.plots import Plots


def parameters(function):
    """By name: the position, or "keyword", and the default."""
    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        place = position if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.name.lower()
        found[each.name] = [place, "required" if each.default is each.empty else repr(each.default)]
    return found


def flags(parser):
    return {
        " ".join(action.option_strings) or action.dest: [
            action.nargs,
            "required" if action.required else "optional",
            *(action.choices or ()),
        ]
        for action in parser._actions
    }


def surface():
    members = {name: getattr(fd, name) for name in fd.__all__}
    for kind in (fd.Fit, fd.Survey, Plots):
        public = {name: member for name, member in inspect.getmembers(kind) if name[0] != "_"}
        members |= {f"{kind.__name__}.{name}": member for name, member in public.items()}
    found = {
        name: parameters(member) if inspect.isfunction(member) or member is fd.Options else {}
        for name, member in members.items()
    }
    found["read options"] = {
        each.name: ["keyword_only", repr(each.default)] for each in dataclasses.fields(ReadOptions)
    }
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return found | {f"flair-dask {name}": flags(each) for name, each in commands.choices.items()}

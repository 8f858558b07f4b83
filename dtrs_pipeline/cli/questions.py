"""Settling what a reader is unsure of: by asking in a terminal, or else by a command to run."""

import shlex
import sys
from collections.abc import Callable, Mapping
from typing import TypeVar

import typer

from dtrs_model import InputError
from dtrs_pipeline.addresses import is_url, split_password
from dtrs_pipeline.cli.display import messages, show_notice
from dtrs_pipeline.readers.questions import Question, UnsureError

Result = TypeVar("Result")
# Values of settings, by their dotted names.
Answers = dict[str, str]

# The settings that have an option of their own. Any other is given with --set.
OPTIONS = {f"columns.{role}": f"--{role}" for role in ("date", "units", "product", "store")}
OPTIONS |= {"columns.on_hand": "--on-hand", "lead_days": "--lead-days", "repeats": "--repeats"}
OPTIONS |= {"forecast.period": "--period"}


class UnansweredError(InputError):
    """There were questions, and nobody to ask. The message ends with the command to run."""


def answered(read: Callable[[Answers], Result], given: Mapping[str, str]) -> Result:
    """Call `read` with the `given` answers, and with more for as long as it is unsure."""
    can_ask = sys.stdin is not None and sys.stdin.isatty() and messages.is_terminal
    answers: Answers = {}
    while True:
        try:
            result = read({**given, **answers})
        except UnsureError as doubt:
            if not (can_ask and doubt.question.choices):
                raise _unanswered(read, given, answers, doubt) from None
            answers[doubt.question.setting] = _ask(doubt)
        else:
            if answers:
                show_notice(f"That is the same as: {_command(answers)}")
            return result


def _unanswered(
    read: Callable[[Answers], object],
    given: Mapping[str, str],
    answers: Answers,
    first: UnsureError,
) -> UnansweredError:
    """Try the likeliest answers to find the further questions, so that one command settles all."""
    doubts = [first]
    while (question := doubts[-1].question).choices:
        answers = answers | {question.setting: question.shown[0]}
        try:
            read({**given, **answers})
        except UnsureError as doubt:
            if doubt.question.setting not in answers:
                doubts.append(doubt)
                continue
        except InputError:
            # The command will say so, once the user has checked the answers.
            pass
        break
    return UnansweredError(_to_settle(doubts, answers))


def columns_in(answers: Mapping[str, str]) -> dict[str, str]:
    """Return the columns that `answers` name, by role."""
    settings = (name for name in answers if name.startswith("columns."))
    return {name.removeprefix("columns."): answers[name] for name in settings}


def _ask(doubt: UnsureError) -> str:
    question = doubt.question
    messages.print(f"{doubt.problem}\n")
    if not _has_alternatives(question):
        return str(typer.prompt(question.text, type=float, err=True))
    messages.print(str(question))
    reply = typer.prompt("Type a number from the list, or another name", err=True).strip()
    numbered = {str(number): value for number, value in enumerate(question.shown, 1)}
    return str(numbered.get(reply, reply.strip("\"'")))


def _has_alternatives(question: Question) -> bool:
    """Whether the answer is chosen from a list. The lead time is a number of the user's own."""
    return question.setting != "lead_days"


def _to_settle(doubts: list[UnsureError], answers: Answers) -> str:
    lines: list[str] = []
    for doubt in doubts:
        lines += [line for line in doubt.problem.splitlines() if line not in lines]
        question = doubt.question
        if _has_alternatives(question):
            lines.append(str(question) if question.choices else f"{question.text} None suits.")
        else:
            lines.append(f"{question.text} Put yours in place of {question.shown[0]}.")
    if not (last := doubts[-1].question).choices:
        option = shlex.join(_option(last.setting, "NAME"))
        return "\n".join([*lines, f"If one does after all, name it with {option}."])
    listed = sum(_has_alternatives(doubt.question) for doubt in doubts)
    lead = ("Run", "If the first is right, run", "If the first of each is right, run")
    return "\n".join([*lines, f"{lead[min(listed, 2)]}:", "", f"  {_command(answers)}"])


def _command(answers: Answers) -> str:
    """Return this command with the `answers` as options. Of two like options, the later holds."""
    typed = [split_password(word)[0] if is_url(word) else word for word in sys.argv[1:]]
    options = [word for each in answers.items() for word in _option(*each)]
    return shlex.join(["dtrs", *typed, *options])


def _option(setting: str, value: str) -> list[str]:
    return [OPTIONS[setting], value] if setting in OPTIONS else ["--set", f"{setting}={value}"]

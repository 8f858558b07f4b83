"""What a reader asks where a guess would be unsure."""

from dataclasses import dataclass

from dtrs_model import InputError
from dtrs_pipeline.settings import to_paste

MOST_CHOICES = 6


@dataclass(frozen=True)
class Question:
    """A question that one `setting`, such as `columns.units`, answers.

    Attributes:
        choices: The values that may be right, the likeliest first, each with what it would mean.
    """

    setting: str
    text: str
    choices: dict[str, str]

    @property
    def shown(self) -> list[str]:
        return list(self.choices)[:MOST_CHOICES]

    def __str__(self) -> str:
        names = [f'"{value}"' for value in self.shown]
        lines = (
            f"  {number}. {name:<{max(map(len, names))}}  {self.choices[value]}".rstrip()
            for number, (name, value) in enumerate(zip(names, self.shown, strict=True), 1)
        )
        return "\n".join([self.text, *lines])


class UnsureError(InputError):
    """A file can be read once its `question` is answered. The command line asks it."""

    def __init__(self, problem: str, question: Question) -> None:
        super().__init__(problem, question)
        self.problem, self.question = problem, question

    def __str__(self) -> str:
        section, _, name = self.question.setting.rpartition(".")
        likeliest = next(iter(self.question.choices), "...")
        return f"{self.problem}\n{self.question}\n{to_paste(section, {name: likeliest})}"

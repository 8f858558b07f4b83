"""Members and subgroups of a mode, as integer codes."""

from dataclasses import dataclass
from difflib import get_close_matches
from typing import cast

import polars as pl
from propcache import cached_property

from dtrs_model.common.arrays import Ints, code_type, distinct, gather
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import as_text, list_rows, streamed
from dtrs_model.common.warn import warn
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.spelling import known_spellings, spelling_notice
from dtrs_model.storage.schema import stored


@stored("mode", "name", "label", "members", "groups", "group_of")
@dataclass(frozen=True)
class Mode:
    """One id column, such as `product`. A member's code is its place in `members`.

    Attributes:
        name: That of the id column.
        label: That of the column of its subgroups, such as `category`, if there is one.
        members: The ids seen in training.
        groups: The subgroups. Without a label there is one, `all`.
        group_of: (members,) the code of each one's subgroup.
    """

    name: str
    label: str | None
    members: tuple[str, ...]
    groups: tuple[str, ...]
    group_of: Ints

    @classmethod
    def learn(cls, rows: pl.LazyFrame, name: str, label: str | None) -> "Mode":
        """Find the members and subgroups of `rows`, and sort both as text."""
        pairs = streamed(rows.select(member=name, group=label or pl.lit("all")).unique())
        pairs = pl.DataFrame(map(as_text, pairs)).sort("member", "group")
        if label and label != name:
            refuse_second_labels(pairs.rename({"member": name, "group": label}), name, label)
        groups = tuple(pairs["group"].unique().sort())
        return cls(name, label, tuple(pairs["member"]), groups, encode(pairs["group"], groups))

    def extended(self, rows: pl.LazyFrame) -> "Mode":
        """Add the new members and subgroups of `rows` at the end, so that all codes stay valid."""
        later = Mode.learn(rows, self.name, self.label)
        labels = {
            member: mode.groups[group]
            for mode in (self, later)
            for member, group in zip(mode.members, mode.group_of, strict=True)
        }
        groups = tuple(dict.fromkeys(self.groups + later.groups))
        group_of = encode(pl.Series(labels.values()), groups)
        return Mode(self.name, self.label, tuple(labels), groups, group_of)

    def only(self, codes: Ints) -> "Mode":
        """Keep the members with these codes, which are numbered anew."""
        members = tuple(self.members[code] for code in codes)
        return Mode(self.name, self.label, members, self.groups, self.group_of[codes])

    @cached_property
    def ids(self) -> pl.Series:
        """`members` as a column."""
        return pl.Series(self.name, self.members)

    @cached_property
    def coded_ids(self) -> pl.Series:
        """`ids` as an `Enum`, which is quicker to copy, group, encode and write."""
        return self.ids.cast(pl.Enum(self.ids))

    def code_of(self, member: object) -> int:
        """Return the code of an id that a user gave, or raise with a hint at the right one."""
        text = str(member)
        if changes := known_spellings(pl.Series([text]), self.members):
            warn(spelling_notice(self.name, changes), UserWarning)
        text = changes.get(text, text)
        if text not in self.members:
            like = get_close_matches(text, self.members, n=1)
            hint = (
                f"Did you mean {like[0]}?" if like else f"One that they have is {self.members[0]}."
            )
            raise InputError(f"The sales have no {self.name} {text!r}. {hint}")
        return self.members.index(text)

    def labels_of(self, members: pl.Series, rows: pl.DataFrame | None = None) -> pl.Series:
        """Return the subgroup of each of `members`. A new one has the label that `rows` give it."""
        member = encode(members, cast(pl.Enum, self.coded_ids.dtype))
        labels = pl.Series(self.groups)[self.group_of[member]].set(
            pl.Series(member == UNSEEN), None
        )
        if rows is None or self.label not in rows.columns or not labels.null_count():
            return labels
        given = rows.group_by(self.name).agg(pl.max(self.label))
        return labels.fill_null(members.replace_strict(*given, return_dtype=pl.String))

    def encode(self, rows: pl.DataFrame) -> tuple[Ints, Ints]:
        """Return (rows,) member and subgroup codes, `UNSEEN` where training had neither.

        A known member keeps the subgroup that it was trained in, so only new members need labels.
        """
        member = encode(rows[self.name], cast(pl.Enum, self.coded_ids.dtype))
        new = member == UNSEEN
        group = self.group_of.take(member)
        if self.label is not None and new.any():
            labelled = self.label in rows.columns
            group[new] = encode(rows[self.label].filter(new), self.groups) if labelled else UNSEEN
        return member, group


def encode(values: pl.Series, names: tuple[str, ...] | pl.Enum) -> Ints:
    """Return each value's position in `names`, or `UNSEEN`."""
    enum = names if isinstance(names, pl.Enum) else pl.Enum(names)
    values = values if values.dtype == enum else as_text(values).cast(enum, strict=False)
    codes = values.to_physical()
    codes = codes.cast(pl.Int32).fill_null(UNSEEN) if codes.has_nulls() else codes
    return codes.to_numpy().astype(code_type(len(enum.categories)))


def numbered_ids(values: pl.Series) -> tuple[pl.Series, Ints]:
    """Return the sorted distinct `values`, and each one's place among them."""
    if not isinstance(values.dtype, pl.Enum):
        names = values.unique().sort()
        return names, encode(values, pl.Enum(names))
    # An `Enum` has codes already, which are quicker to number than text.
    categories = values.dtype.categories.alias(values.name)
    used, place = distinct([values.to_physical().to_numpy()], [len(categories)])
    names = categories[used]
    if names.is_sorted():
        return names, place
    names, rank = numbered_ids(names)
    return names, gather(rank, place)


def compacted(values: pl.Series) -> pl.Series:
    """Return `values` as an `Enum` of just those, sorted."""
    if values.dtype != pl.Enum or values.has_nulls():
        text = as_text(values)
        return text.cast(pl.Enum(text.drop_nulls().unique().sort()))
    names, place = numbered_ids(values)
    return names.cast(pl.Enum(names)).gather(place)


def refuse_second_labels(pairs: pl.DataFrame, name: str, label: str | None) -> None:
    """Raise if, among distinct pairs of `name` and a label, some member stands twice."""
    conflicts = pairs.filter(pl.col(name).is_duplicated())
    if not conflicts.is_empty():
        raise InputError(
            f"{conflicts[name].n_unique():,} value(s) of {name} have more than one {label}:\n"
            f"{list_rows(conflicts.head(6))}\nGive each a single {label}."
        )
